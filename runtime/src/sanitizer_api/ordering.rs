//! Happens-before edges that the program declares.

use racewarden_detect::sync;

intercept! { call, real;
    fn __tsan_acquire(address: usize) {
        call.with_thread(|thread, _| sync::declare_acquire(thread, address));
    }

    fn __tsan_release(address: usize) {
        call.with_thread(|thread, _| sync::declare_release(thread, address));
    }
}
