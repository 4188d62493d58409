//! Ways to end a process that run no exit handler. Each waits for a finding that another thread is
//! writing.

use std::ffi::{CStr, c_char, c_int, c_uint};

use racewarden_services::{ending, explore};

// This one does run the handlers, which see to all but where it was called.
intercept_before! { call, arguments;
    fn exit {
        explore::exits(Some(call.site), arguments[0] as c_int);
    }
}

intercept! { call, real;
    fn _exit(status: c_int) {
        explore::exits(Some(call.site), status);
        real(ending::conclude().unwrap_or(status));
    }

    fn _Exit(status: c_int) {
        explore::exits(Some(call.site), status);
        real(ending::conclude().unwrap_or(status));
    }

    fn quick_exit(status: c_int) {
        explore::exits(Some(call.site), status);
        real(ending::conclude().unwrap_or(status));
    }

    fn abort() {
        explore::fails(call.site, || "the program aborted".into());
        ending::settle();
        real();
    }

    fn __assert_fail(assertion: *const c_char, file: *const c_char, line: c_uint, function: *const c_char) {
        explore::fails(call.site, || format!("the assertion `{}` failed", CStr::from_ptr(assertion).to_string_lossy()));
        ending::settle();
        real(assertion, file, line, function);
    }
}
