//! The problems that the options leave out.

use racewarden_report::raw::{Action, Misuse, Problem, RawStack};
use racewarden_sys::options;

use super::host;
use crate::callers;

pub(super) fn is_wanted(problem: &Problem) -> bool {
    let options = options::get();
    match problem {
        Problem::Snapshot { .. } => true,
        Problem::Explored { problem, .. } => is_wanted(problem),
        _ if !options.report_bugs || host::is_its_own(problem) => false,
        Problem::DataRace {
            access, earlier, ..
        } => {
            let either = |actions: &[Action]| {
                actions.contains(&access.action) || actions.contains(&earlier.action)
            };
            options.report_atomic_races
                || either(&[Action::Free])
                || !either(&[Action::AtomicRead, Action::AtomicWrite])
        }
        Problem::LockMisuse {
            misuse,
            event,
            related,
            ..
        } => {
            let is_on = match misuse {
                Misuse::DestroyHeld | Misuse::FreeHeld => options.report_destroy_locked,
                _ => options.report_mutex_bugs,
            };
            // The end of a thread is no call, so the lock that it had taken is blamed.
            let blamed = related.as_ref().filter(|_| event.stack.is_empty());
            is_on && !is_ignored_call(&blamed.unwrap_or(event).stack)
        }
        Problem::LockOrderInversion { edges } => {
            !(edges.iter()).all(|edge| is_ignored_call(&edge.wanted.taken_at))
        }
        Problem::SignalUnsafeCall { .. } => options.report_signal_unsafe,
        Problem::ThreadLeak { .. } => options.report_thread_leaks,
        _ => true,
    }
}

/// The first frame of a call of an interceptor is the interceptor.
fn is_ignored_call(stack: &RawStack) -> bool {
    (stack.get(1)).is_some_and(|&caller| callers::is_in_ignored_module(caller as usize))
}
