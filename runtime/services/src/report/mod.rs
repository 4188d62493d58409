//! From a problem to a finding in the journal or on standard error. Every caller is in the runtime.

mod builder;
mod clues;
mod halt;
mod host;
mod harness;
mod locks;
mod memory;
mod naming;
mod reporter;
mod schedule;
mod signals;
mod suppress;
mod suppressed;
mod suspects;
mod variables;
mod wanted;

use racewarden_detect::problem::Problem;
use racewarden_detect::thread::Thread;
use racewarden_sys::warning;

use crate::recorder;
use crate::sink::SINK;

pub(crate) use halt::{die, exit_status, halt};
pub use locks::lock_of_destroyed;
pub(crate) use locks::{deadlock, finish_lock_order, snapshot, thread_leak};
pub(crate) use memory::failed_allocation;
pub use naming::{describe, frames_of, module_place, source_file, source_place, static_memory_at};
pub(crate) use reporter::REPORTER;
pub(crate) use schedule::{cut_short, program_failure};
pub(crate) use signals::{crash, signal_unsafe_call, spoiled_errno};
pub use suppress::load as load_suppressions;

/// Reports a problem from the queue of `thread`.
pub(crate) fn problem(reporting: &Thread, problem: Problem) {
    let thread = reporting.number();
    match problem {
        Problem::Conflicts {
            access,
            block,
            opponents,
        } => {
            let current = memory::Current {
                thread: reporting,
                access,
                block,
            };
            memory::conflicts(&current, opponents);
        }
        Problem::DoubleFree { stack, block } => memory::double_free(thread, &stack, block),
        Problem::Misuse {
            stack,
            address,
            misuse,
        } => locks::misuse(thread, &stack, address, misuse),
        Problem::Inversion(cycle) => locks::inversion(&cycle),
    }
}

/// Says that something went unchecked.
pub fn warn(message: &str) {
    SINK.lock().warn(message);
    recorder::warning(message);
}

/// Gives the warnings that have been raised.
pub(crate) fn give_warnings() {
    warning::take_new().for_each(warn);
}
