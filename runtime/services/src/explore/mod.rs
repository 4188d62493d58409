//! Runs the program under one controlled schedule, if the environment names one.
//!
//! One thread at a time has the *run token*. Each atomic operation, lock, wait, sleep and the like is a
//! *step*, before which the run token may pass to another. The engine makes every choice; this module
//! asks it, parks the threads, and does their waiting for them.
//!
//! The runtime's other analyses run as they always do.

mod failure;
mod memory;
mod primitives;
mod time;
mod steps;

use racewarden_input::schedule::{self, Token};

use crate::scheduler::{self, EXPLORING, SCHEDULER, Scheduler, clock};
use crate::state::Thread;
use crate::{entry, sink};

pub use failure::{exits, fails};
pub use memory::{Operation, fence};
pub use primitives::*;
pub use racewarden_engine::schedule::Step;
pub use steps::{Newcomer, step, thread_ends};
pub use time::{Limit, has_waited, now};

pub use crate::scheduler::is_on;

/// Called at the start, once the main thread has its state. `variable` reads the environment.
pub fn start<'a>(variable: impl Fn(&str) -> Option<&'a [u8]>) {
    let text = |name| {
        variable(name)
            .filter(|it| !it.is_empty())
            .map(String::from_utf8_lossy)
    };
    let Some(token) = text(schedule::SCHEDULE_VARIABLE) else {
        return;
    };
    let token: Token = (token.parse())
        .unwrap_or_else(|cause| sink::fatal(&format!("{}: {cause}", schedule::SCHEDULE_VARIABLE)));
    let step_limit = text(schedule::STEPS_VARIABLE).map_or(schedule::DEFAULT_STEPS, |steps| {
        steps.parse().unwrap_or_else(|_| {
            let name = schedule::STEPS_VARIABLE;
            sink::fatal(&format!("{name} is `{steps}`, not a number of steps"))
        })
    });
    clock::start();
    failure::start();
    *SCHEDULER.lock() = Some(Scheduler::new(token, step_limit));
    EXPLORING.set(true);
    crate::kernel::watch_atomics();
    steps::begin();
}

/// In the child of a fork, the thread that forked is the only one. Called by that thread, inside the runtime.
pub fn forked() {
    if is_on() {
        failure::forked();
        steps::forked();
    }
}

/// Puts the schedule's own bytes in place of the kernel's random ones.
pub fn replace_random(bytes: &mut [u8]) {
    let fill = |_: &mut Thread| {
        let entropy = &mut scheduler::lock().entropy;
        for chunk in bytes.chunks_mut(size_of::<u64>()) {
            chunk.copy_from_slice(&entropy.next_u64().to_le_bytes()[..chunk.len()]);
        }
    };
    if is_on() {
        entry::try_with(fill);
    }
}
