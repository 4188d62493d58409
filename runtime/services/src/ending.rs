//! The end of the process: its last findings, and its exit status.

use std::time::Duration;

use racewarden_sys::options;
use racewarden_sys::signals::with_signals_blocked;

use crate::sink::{self, SINK};
use crate::state::Thread;
use crate::threads::THREADS;
use crate::{entry, hooks, recorder, report};

/// Closes the report, and gives the exit status that replaces the program's own.
pub fn conclude() -> Option<i32> {
    linger();
    settle();
    let concluded = entry::try_with(|_| {
        recorder::exits();
        let mut sink = SINK.lock();
        (sink.conclude(), sink.has_findings())
    });
    // A handler or a hook that interrupted the runtime must not wait for its locks.
    let (has_failed, has_findings) = concluded.unwrap_or((sink::has_failed(), sink::has_failed()));
    let has_failed = match hooks::verdict(has_findings) {
        Some(fails) if fails != has_findings => fails,
        _ => has_failed,
    };
    if has_failed && options::get().abort_on_error {
        report::die();
    }
    has_failed
        .then(report::exit_status)
        .filter(|&status| status != 0)
}

/// Gives the other threads `atexit_sleep_ms` to race with what the exit has done.
fn linger() {
    let time = Duration::from_millis(options::get().atexit_sleep_ms);
    let has_others =
        |_: &mut Thread| SINK.lock().is_own() && THREADS.lock().running().nth(1).is_some();
    if !time.is_zero() && entry::try_with(has_others) == Some(true) {
        with_signals_blocked(|| std::thread::sleep(time));
    }
}

/// Makes the findings that were put off, and waits for any that another thread is writing. Called when
/// the process is about to end.
pub fn settle() {
    entry::try_with(|_| {
        report::finish_lock_order();
        drop(report::REPORTER.lock());
        report::give_warnings();
        recorder::flush();
    });
}
