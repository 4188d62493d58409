//! How findings end a process: `halt_on_error`, `abort_on_error` and `exitcode`.

use std::ffi::c_int;
use std::time::Duration;

use super::{FINDINGS_STATUS, OUTLET, outlet};
use crate::interface::hooks;
use crate::thread::{REGISTRY, Thread};
use crate::{options, sys};

/// Closes the report, and gives the exit status that replaces the program's own.
pub(crate) fn conclude() -> Option<i32> {
    linger();
    super::settle();
    crate::record::exits();
    let concluded = Thread::try_with(|_| {
        let mut outlet = OUTLET.lock();
        (outlet.conclude(), outlet.has_findings())
    });
    // A handler or a hook that interrupted the runtime must not wait for its locks.
    let (has_failed, has_findings) =
        concluded.unwrap_or((outlet::has_failed(), outlet::has_failed()));
    let has_failed = match hooks::verdict(has_findings) {
        Some(fails) if fails != has_findings => fails,
        _ => has_failed,
    };
    if has_failed && options::get().abort_on_error {
        die();
    }
    has_failed.then(status).filter(|&status| status != 0)
}

/// Gives the other threads `atexit_sleep_ms` to race with what the exit has done.
fn linger() {
    let time = Duration::from_millis(options::get().atexit_sleep_ms);
    let has_company =
        |_: &mut Thread| OUTLET.lock().is_own() && REGISTRY.lock().running().nth(1).is_some();
    if !time.is_zero() && Thread::try_with(has_company) == Some(true) {
        super::unobserved(|| std::thread::sleep(time));
    }
}

fn status() -> i32 {
    options::get().exitcode.unwrap_or(FINDINGS_STATUS)
}

/// Closes the report and ends the process, because of a finding. Called by a busy thread.
pub(crate) fn halt() -> ! {
    super::give_warnings();
    OUTLET.lock().conclude();
    die()
}

/// Ends the process at once, because of a finding.
pub(super) fn die() -> ! {
    hooks::before_death();
    flush_standard_output();
    if options::get().abort_on_error {
        // SAFETY: the default action has no precondition. This abort is no crash to report.
        unsafe { libc::signal(libc::SIGABRT, libc::SIG_DFL) };
        std::process::abort();
    }
    sys::exit(status())
}

/// What the program has printed helps to make sense of its end, unless a thread has the stream.
fn flush_standard_output() {
    unsafe extern "C" {
        static stdout: *mut libc::FILE;
        fn ftrylockfile(stream: *mut libc::FILE) -> c_int;
    }
    // SAFETY: the stream is locked first, and glibc never frees it.
    unsafe {
        if ftrylockfile(stdout) == 0 {
            libc::fflush(stdout);
        }
    }
}
