//! Findings about signal handlers, and crashes.

use std::ffi::c_int;

use racewarden_detect::thread::{Fast, ThreadNumber};
use racewarden_report::raw::Problem;
use racewarden_store::stacks::Site;
use racewarden_sys::signals::name;

use super::builder::{self, Builder, Process, hash, report_once};
use super::reporter::Reporter;
use crate::{hooks, scheduler};

/// The second half of the keys.
const UNSAFE_CALL: u64 = u64::from_le_bytes(*b"sig-call");

fn unsafe_call(thread: ThreadNumber, signal: c_int, stack: Vec<u64>, spoils_errno: bool) {
    report_once(
        [hash(stack.iter().copied().take(4)), UNSAFE_CALL],
        None,
        |builder| Problem::SignalUnsafeCall {
            signal: name(signal),
            event: builder.event(Some(thread), stack),
            spoils_errno,
        },
    );
}

/// The handler of `signal` makes a call that is not async-signal-safe.
#[cold]
#[inline(never)]
pub(crate) fn signal_unsafe_call(thread: &Fast, site: Site, signal: c_int) {
    unsafe_call(
        thread.number,
        signal,
        thread.calls().at(site).collect(),
        false,
    );
}

/// The handler that begins at `entry` has returned with another `errno`.
pub(crate) fn spoiled_errno(thread: ThreadNumber, entry: Site, signal: c_int) {
    unsafe_call(thread, signal, entry.frames().collect(), true);
}

/// Prints a crash. Unless a schedule led to it, it is no finding: the signal tells of it already.
pub(crate) fn crash(reporter: &mut Reporter, thread: ThreadNumber, cause: &str, stack: Vec<u64>) {
    let problem = |builder: &mut Builder| Problem::ProgramFailure {
        cause: cause.into(),
        event: Some(builder.event(Some(thread), stack)),
        other_panics: Vec::new(),
    };
    if !scheduler::is_on() {
        let mut builder = Builder::new(Process::default());
        reporter.mention(problem(&mut builder), builder.into_threads());
    } else if scheduler::is_first_failure() {
        builder::report(reporter, None, problem);
    }
    hooks::before_death();
}
