//! `poll` and `select`. Finding a descriptor ready comes after what made it so, as reading it does.

use std::ffi::{c_int, c_ulong, c_void};

use libc::{nfds_t, pollfd};

use super::Call;

type Opaque = *const c_void;
type Set = *mut c_ulong;

impl Call {
    /// # Safety
    ///
    /// If `ready` is positive, there are `count` entries.
    unsafe fn polls(self, entries: *mut pollfd, count: nfds_t, ready: c_int) -> c_int {
        if ready > 0 {
            // SAFETY: the caller's promise.
            let entries = unsafe { std::slice::from_raw_parts(entries, count as usize) };
            entries
                .iter()
                .filter(|entry| entry.revents != 0)
                .for_each(|entry| self.is_ready(entry.fd));
        }
        ready
    }

    /// # Safety
    ///
    /// If `ready` is positive, `readable` is null or has `count` bits.
    unsafe fn selects(self, readable: Set, count: c_int, ready: c_int) -> c_int {
        const BITS: c_int = c_ulong::BITS as c_int;
        if ready > 0 && !readable.is_null() {
            // SAFETY: the caller's promise.
            let is_set = |&bit: &c_int| unsafe { *readable.add((bit / BITS) as usize) } >> (bit % BITS) & 1 != 0;
            (0..count)
                .filter(is_set)
                .take(ready as usize)
                .for_each(|descriptor| self.is_ready(descriptor));
        }
        ready
    }
}

intercept! { call, real;
    fn poll(entries: *mut pollfd, count: nfds_t, timeout: c_int) -> c_int {
        call.polls(entries, count, real(entries, count, timeout))
    }

    fn __poll_chk(entries: *mut pollfd, count: nfds_t, timeout: c_int, room: usize) -> c_int {
        call.polls(entries, count, real(entries, count, timeout, room))
    }

    fn ppoll(entries: *mut pollfd, count: nfds_t, timeout: Opaque, mask: Opaque) -> c_int {
        call.polls(entries, count, real(entries, count, timeout, mask))
    }

    fn select(count: c_int, readable: Set, writable: Set, failed: Set, timeout: Opaque) -> c_int {
        call.selects(readable, count, real(count, readable, writable, failed, timeout))
    }

    fn pselect(count: c_int, readable: Set, writable: Set, failed: Set, timeout: Opaque, mask: Opaque) -> c_int {
        call.selects(readable, count, real(count, readable, writable, failed, timeout, mask))
    }
}
