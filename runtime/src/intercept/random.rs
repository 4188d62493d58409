//! The kernel's random bytes. Under exploration they follow from the schedule, or else the order of
//! a hash table would differ in a replay.

use std::ffi::c_uint;

use racewarden_services::explore;

use super::Call;

impl Call {
    /// Passes on how many bytes of `buffer` the kernel has filled.
    ///
    /// # Safety
    ///
    /// It has filled that many.
    pub(super) unsafe fn fills_at_random(self, buffer: *mut u8, count: isize) -> isize {
        if count > 0 {
            // SAFETY: the caller's promise.
            explore::replace_random(unsafe {
                std::slice::from_raw_parts_mut(buffer, count as usize)
            });
            self.writes(buffer, count as usize);
        }
        count
    }
}

intercept! { call, real;
    fn getrandom(buffer: *mut u8, size: usize, flags: c_uint) -> isize {
        call.fills_at_random(buffer, real(buffer, size, flags))
    }
}
