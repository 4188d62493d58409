//! Ends a process because of a finding.

use std::ffi::c_int;

use racewarden_sys::{options, os};

use crate::hooks;
use crate::sink::{FINDINGS_STATUS, SINK};

/// The exit status of a process that fails because of its findings.
pub(crate) fn exit_status() -> i32 {
    options::get().exitcode.unwrap_or(FINDINGS_STATUS)
}

/// Closes the report and ends the process, because of a finding.
pub fn halt() -> ! {
    super::give_warnings();
    SINK.lock().conclude();
    die()
}

/// Ends the process at once, because of a finding.
pub(crate) fn die() -> ! {
    hooks::before_death();
    flush_standard_output();
    if options::get().abort_on_error {
        // SAFETY: the default action has no precondition. This abort is no crash to report.
        unsafe { libc::signal(libc::SIGABRT, libc::SIG_DFL) };
        std::process::abort();
    }
    os::exit(exit_status())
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
