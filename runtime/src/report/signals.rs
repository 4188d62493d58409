//! Findings about signal handlers, and crashes.

use std::ffi::c_int;

use racewarden_report::raw::{Problem, RawEvent};

use super::facts::{Facts, hash, report_once};
use super::reporter::Reporter;
use crate::explore;
use crate::signals::set::name;
use crate::stacks::Site;
use crate::thread::Thread;

/// The second half of the keys.
const UNSAFE_CALL: u64 = u64::from_le_bytes(*b"sig-call");

fn unsafe_call(thread: &Thread, signal: c_int, stack: Vec<u64>, spoils_errno: bool) {
    report_once(
        [hash(stack.iter().copied().take(4)), UNSAFE_CALL],
        |facts| Problem::SignalUnsafeCall {
            signal: name(signal),
            event: event(facts, thread, stack),
            spoils_errno,
        },
    );
}

fn event(facts: &mut Facts, thread: &Thread, stack: Vec<u64>) -> RawEvent {
    RawEvent {
        thread: Some(facts.thread(thread.identity.number)),
        stack,
    }
}

#[cold]
#[inline(never)]
pub(crate) fn signal_unsafe_call(thread: &Thread, site: Site) {
    unsafe_call(
        thread,
        thread.handling,
        thread.calls.at(site).collect(),
        false,
    );
}

/// The handler that begins at `entry` has returned with another `errno`.
pub(crate) fn spoiled_errno(thread: &Thread, entry: Site, signal: c_int) {
    unsafe_call(thread, signal, entry.frames().collect(), true);
}

/// Prints a crash. Unless a schedule led to it, it is no finding: the signal tells of it already.
pub(crate) fn crash(reporter: &mut Reporter, thread: &Thread, cause: &str, stack: Vec<u64>) {
    let mut facts = Facts::default();
    let problem = Problem::ProgramFailure {
        cause: cause.into(),
        event: Some(event(&mut facts, thread, stack)),
        other_panics: Vec::new(),
    };
    if !explore::is_on() {
        reporter.mention(problem, facts.into_threads());
    } else if explore::is_first_failure() {
        reporter.report(facts.explored(problem), facts.into_threads());
    }
    crate::interface::hooks::before_death();
}
