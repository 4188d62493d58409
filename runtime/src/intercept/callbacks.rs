//! Functions that the C library calls back later, perhaps on another thread. Its own locks order
//! the request before the call.

use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicU64;

use racewarden_detect::sync;
use racewarden_services::{entry, lifecycle, threads};

use super::Call;

type ExitHandler = extern "C" fn(*mut c_void);

/// Registering an exit handler is a release to this address.
static EXIT_HANDLERS: AtomicU64 = AtomicU64::new(0);

extern "C" fn before_exit_handler(_: *mut c_void) {
    entry::try_with(|thread| sync::acquire(thread, EXIT_HANDLERS.as_ptr() as usize));
}

impl Call {
    /// Handlers run last first. So the acquire is one more of them, and the program's stays as it is.
    fn registers(self, module: *mut c_void, register: impl FnOnce() -> c_int) -> c_int {
        let is_needed = threads::has_had_several();
        if is_needed {
            self.with_thread(|thread, _| sync::release(thread, EXIT_HANDLERS.as_ptr() as usize));
        }
        let status = register();
        if is_needed && status == 0 {
            // SAFETY: the handler ignores its argument.
            unsafe { __cxa_atexit::real(before_exit_handler, std::ptr::null_mut(), module) };
        }
        status
    }

    pub(super) fn asks_for_notification(self) {
        self.with_thread(|thread, _| sync::release(thread, lifecycle::notifications()));
    }
}

intercept! { call, real;
    fn __cxa_atexit(handler: ExitHandler, argument: *mut c_void, module: *mut c_void) -> c_int {
        call.registers(module, || real(handler, argument, module))
    }

    fn on_exit(handler: usize, argument: *mut c_void) -> c_int {
        call.registers(std::ptr::null_mut(), || real(handler, argument))
    }

    fn timer_settime(timer: usize, flags: c_int, new: usize, old: usize) -> c_int {
        call.asks_for_notification();
        real(timer, flags, new, old)
    }

    fn timer_create(clock: c_int, event: usize, timer: *mut usize) -> c_int {
        call.writes(timer, size_of::<usize>());
        call.asks_for_notification();
        real(clock, event, timer)
    }
}

intercept_before! { call, arguments;
    fn mq_notify, getaddrinfo_a {
        call.asks_for_notification();
    }
}
