//! The calls by which a program that switches stacks tells of its fibers.

use std::ffi::{CStr, c_char, c_uint};

use racewarden_services::entry;
use racewarden_services::lifecycle::fiber::Fiber;
use racewarden_store::stacks::Site;
use racewarden_sys::arch::tls;
use racewarden_sys::hook_stub;

/// `__tsan_switch_to_fiber_no_sync`.
const NO_SYNC: c_uint = 1;

hook_stub!("__tsan_create_fiber", create);

extern "C" fn create(_flags: c_uint) -> Option<Fiber> {
    let site = Site::hook(tls::caller::get());
    crate::intercept::cxx::start();
    entry::with(|thread| Fiber::new(thread, site))
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_get_current_fiber() -> Option<Fiber> {
    Fiber::current()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __tsan_destroy_fiber(fiber: Option<Fiber>) {
    if let Some(fiber) = fiber.filter(|&fiber| Some(fiber) != Fiber::current()) {
        // SAFETY: the program is done with the fiber.
        entry::with(|thread| unsafe { fiber.destroy(thread) });
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __tsan_switch_to_fiber(fiber: Option<Fiber>, flags: c_uint) {
    if let Some(fiber) = fiber {
        // SAFETY: the program is about to run the fiber on this thread.
        unsafe { fiber.switch_to(flags & NO_SYNC == 0) };
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn __tsan_set_fiber_name(fiber: Option<Fiber>, name: *const c_char) {
    if let Some(fiber) = fiber.filter(|_| !name.is_null()) {
        // SAFETY: the program passes a fiber and a C string.
        entry::with(|_| fiber.set_name(&unsafe { CStr::from_ptr(name) }.to_string_lossy()));
    }
}
