//! The futex waits of Rust's locks, of C++'s atomic waits, and of anything else that goes through
//! the C library's `syscall`. A futex orders nothing; the atomics around it do.

use std::ffi::{c_int, c_long};

use crate::watch::blocked_on;

intercept! { call, real;
    /// It is variadic, but its arguments are all integers. The last lies on the caller's stack, and
    /// reading it does no harm if there was none.
    fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long {
        crate::intercept::opening::before_system_call(number, a, b);
        let operation = b as c_int & libc::FUTEX_CMD_MASK;
        if number != libc::SYS_futex || ![libc::FUTEX_WAIT, libc::FUTEX_WAIT_BITSET].contains(&operation) {
            return real(number, a, b, c, d, e, f);
        }
        let wait = || real(number, a, b, c, d, e, f) as c_int;
        blocked_on(call.site, d != 0, |thread| thread.futex_wait(call.site, a), wait).into()
    }
}
