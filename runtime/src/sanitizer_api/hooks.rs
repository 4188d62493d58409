//! The calls by which a program installs or stands in for the runtime's hooks.

use std::ffi::{c_char, c_int};
use std::sync::atomic::{AtomicI32, Ordering};

use racewarden_input::escape::escape;
use racewarden_services::{heap_hooks, hooks, sink};
use racewarden_sys::arch::stubs::is_public_stub;

use super::{inside, string};

/// Called once the runtime is ready, before any constructor.
pub(crate) fn started() {
    heap_hooks::start();
    let summarise = __sanitizer_report_error_summary::public;
    if !is_public_stub(summarise as *const ()) {
        hooks::set_summary_hook(summarise);
    }
    if let Some(hook) = racewarden_services::hook!("__tsan_on_initialize": extern "C" fn()) {
        hook();
    }
}

intercept! { call, real;
    fn __sanitizer_set_death_callback(callback: usize) {
        hooks::set_death_callback(callback);
    }

    /// The runtime calls this only if the program has replaced it. Another sanitizer's library
    /// calls it for its own reports.
    fn __sanitizer_report_error_summary(summary: *const c_char) {
        if has_real() {
            return real(summary);
        }
        inside(|| sink::print(&(escape(&string(summary)) + "\n")));
    }

    /// Tells the first caller that it is the one to report a crash.
    fn __sanitizer_acquire_crash_state() -> c_int {
        static TAKEN: AtomicI32 = AtomicI32::new(0);
        1 - TAKEN.swap(1, Ordering::Relaxed)
    }
}
