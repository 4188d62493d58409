//! Ways to end a process that run no exit handler. Each waits for a finding that another thread is
//! writing.

use std::ffi::{c_char, c_int, c_uint};

use crate::report;

intercept! { call, real;
    fn _exit(status: c_int) {
        real(report::conclude().unwrap_or(status));
    }

    fn _Exit(status: c_int) {
        real(report::conclude().unwrap_or(status));
    }

    fn quick_exit(status: c_int) {
        real(report::conclude().unwrap_or(status));
    }

    fn abort() {
        report::settle();
        real();
    }

    fn __assert_fail(assertion: *const c_char, file: *const c_char, line: c_uint, function: *const c_char) {
        report::settle();
        real(assertion, file, line, function);
    }
}
