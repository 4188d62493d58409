//! System V semaphores.

use std::ffi::c_int;

use libc::{sembuf, timespec};
use racewarden_detect::access;
use racewarden_services::explore;
use racewarden_services::kernel::semaphores;
use racewarden_sys::os;

use super::Call;
use super::table::Effects;

impl Call {
    /// # Safety
    ///
    /// The arguments are those of `semop`, which `real` calls.
    pub(super) unsafe fn operates(
        self,
        set: c_int,
        operations: *const sembuf,
        count: usize,
        real: impl FnOnce() -> c_int,
    ) -> c_int {
        // The kernel's limit is a setting, and lies far below this.
        if operations.is_null() || count > u16::MAX.into() {
            return real();
        }
        // SAFETY: the caller's promise.
        let operations = unsafe { std::slice::from_raw_parts(operations, count) };
        explore::write_point();
        self.with_thread(|thread, site| {
            access::read(
                thread,
                site,
                operations.as_ptr() as usize,
                size_of_val(operations),
            );
            semaphores::operates(thread, set, operations);
        });
        let status = real();
        if status == 0 {
            self.with_thread(|thread, _| semaphores::operated(thread, set, operations));
        } else if matches!(os::errno(), libc::EIDRM | libc::EINVAL) {
            self.with_thread(|thread, _| semaphores::found_removed(thread, set));
        }
        status
    }

    /// `real` calls `semctl`.
    pub(super) fn controls_set(
        self,
        set: c_int,
        number: c_int,
        command: c_int,
        real: impl FnOnce() -> c_int,
    ) -> c_int {
        let number = matches!(command, libc::SETVAL | libc::GETVAL).then_some(number);
        explore::write_point();
        if matches!(command, libc::SETVAL | libc::SETALL | libc::IPC_RMID) {
            self.with_thread(|thread, _| semaphores::sets(thread, set, number));
        }
        let result = real();
        if result >= 0 && matches!(command, libc::GETVAL | libc::GETALL) {
            self.with_thread(|thread, _| semaphores::has_read(thread, set, number));
        }
        result
    }
}

intercept! { call, real;
    fn semop(set: c_int, operations: *const sembuf, count: usize) -> c_int {
        call.operates(set, operations, count, || real(set, operations, count))
    }

    fn semtimedop(set: c_int, operations: *const sembuf, count: usize, limit: *const timespec) -> c_int {
        Effects(call).get(limit);
        call.operates(set, operations, count, || real(set, operations, count, limit))
    }

    /// It is variadic, but its last argument is passed as an integer.
    fn semctl(set: c_int, number: c_int, command: c_int, argument: usize) -> c_int {
        call.controls_set(set, number, command, || real(set, number, command, argument))
    }
}
