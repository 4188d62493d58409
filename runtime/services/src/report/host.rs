//! The problems of a plain program in which no instrumented code has a part.
//!
//! Most of what orders such code is invisible, and it is not what the run is meant to check.

use racewarden_report::raw::{Problem, RawEvent};
use racewarden_sys::{host, imports};

pub(super) fn is_its_own(problem: &Problem) -> bool {
    let is_own = |event: &RawEvent| is_its_own_stack(&event.stack);
    match problem {
        Problem::DataRace {
            access, earlier, ..
        }
        | Problem::LocksetViolation {
            access, earlier, ..
        } => is_own(&access.event) && is_own(&earlier.event),
        Problem::UseAfterFree { access, block } => {
            is_own(&access.event) && block.freed.iter().all(is_own)
        }
        // The end of a thread has no stack.
        Problem::LockMisuse { event, related, .. } => {
            let mut events = related.iter().chain([event]);
            host::is_hosted() && events.all(|it| it.stack.is_empty() || is_own(it))
        }
        Problem::LockOrderInversion { edges } => (edges.iter())
            .flat_map(|edge| [&edge.held, &edge.wanted])
            .all(|hold| is_its_own_stack(&hold.taken_at)),
        Problem::SignalUnsafeCall { event, .. } => is_own(event),
        _ => false,
    }
}

/// A stack that is lost may have had instrumented code in it, and so may a library that is gone.
pub(super) fn is_its_own_stack(stack: &[u64]) -> bool {
    let is_plain =
        |&pc: &u64| imports::module_at(pc as usize).is_some_and(|it| !it.is_instrumented);
    host::is_hosted() && !stack.is_empty() && stack.iter().all(is_plain)
}
