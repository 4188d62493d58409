//! Runs the program under one controlled schedule, if the environment names one.
//!
//! One thread at a time has the *turn*. Each atomic operation, lock, wait, sleep and the like is a
//! *step*, before which the turn may pass to another. The engine makes every choice; this module
//! asks it, parks the threads, and does their waiting for them.
//!
//! The runtime's other analyses run as they always do. A normal run pays one test of [`is_on`].

mod actor;
mod clock;
mod failure;
mod memory;
mod outside;
mod primitives;
mod scheduler;
mod trail;
mod turns;

use racewarden_report::replay::{self, Token};

pub(crate) use clock::{Limit, has_waited, now, real as real_time};
pub(crate) use failure::{exits, fails, is_first_failure};
pub(crate) use memory::{Operation, Stores, fence};
pub(crate) use outside::{Monitor, Sight};
pub(crate) use primitives::*;
pub(crate) use racewarden_engine::schedule::Step;
pub(crate) use scheduler::SCHEDULER;
pub(crate) use trail::{Event, Odd, Value, so_far};
pub(crate) use turns::{Newcomer, step, thread_ends};

use crate::report;
use crate::sys::switch::Switch;
use crate::thread::Thread;
use scheduler::Scheduler;

static EXPLORING: Switch = Switch::off();

#[inline(always)]
pub(crate) fn is_on() -> bool {
    EXPLORING.is_on()
}

/// Called at the start, once the main thread has its state. `variable` reads the environment.
pub(crate) fn start<'a>(variable: impl Fn(&str) -> Option<&'a [u8]>) {
    let text = |name| {
        variable(name)
            .filter(|it| !it.is_empty())
            .map(String::from_utf8_lossy)
    };
    let Some(token) = text(replay::SCHEDULE_VARIABLE) else {
        return;
    };
    let token: Token = (token.parse())
        .unwrap_or_else(|cause| report::fatal(&format!("{}: {cause}", replay::SCHEDULE_VARIABLE)));
    let step_limit = text(replay::STEPS_VARIABLE).map_or(replay::DEFAULT_STEPS, |steps| {
        steps.parse().unwrap_or_else(|_| {
            let name = replay::STEPS_VARIABLE;
            report::fatal(&format!("{name} is `{steps}`, not a number of steps"))
        })
    });
    clock::start();
    failure::start();
    *SCHEDULER.lock() = Some(Scheduler::new(token, step_limit));
    EXPLORING.set(true);
    turns::begin();
}

/// In the child of a fork, the thread that forked is the only one. Called by that thread, busy.
pub(crate) fn forked() {
    if is_on() {
        failure::forked();
        turns::forked();
    }
}

/// Where the program called the runtime, if a signal has found its thread parked there.
pub(crate) fn parked_at() -> Option<usize> {
    actor::Actor::current()?
        .is_parked()
        .then(crate::arch::tls::caller::get)
}

/// A signal has been put aside for the calling thread.
pub(crate) fn signal_deferred() {
    if let Some(actor) = actor::Actor::current() {
        actor.note_signal();
    }
}

/// Puts the schedule's own bytes in place of the kernel's random ones.
pub(crate) fn replace_random(bytes: &mut [u8]) {
    let fill = |_: &mut Thread| {
        let entropy = &mut scheduler::lock().entropy;
        for chunk in bytes.chunks_mut(size_of::<u64>()) {
            chunk.copy_from_slice(&entropy.throw().to_le_bytes()[..chunk.len()]);
        }
    };
    if is_on() {
        Thread::try_with(fill);
    }
}
