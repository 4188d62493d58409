//! The hooks that `-fsanitize=thread` calls, as gcc 12 and clang 22 emit them.

mod access;
mod atomics;
mod fibers;

pub(crate) use access::general;

use racewarden_detect::ignore::{self, Ignored};

use racewarden_detect::thread::Fast;
use racewarden_services::entry;
use racewarden_store::stacks::Site;
use racewarden_sys::arch::tls;
use racewarden_sys::hook_stub;

hook_stub!("__tsan_init", init);

/// Each instrumented file calls this before its module's other constructors. The link step names it
/// to pull the runtime in.
extern "C" fn init() {
    let pc = tls::caller::get();
    entry::try_with(|thread| racewarden_services::instrumented::constructor_ran(thread, pc));
    crate::intercept::cxx::module_started();
}

#[unsafe(no_mangle)]
pub(crate) extern "C" fn __tsan_func_entry(caller: usize) {
    enter_function(caller);
}

#[inline(always)]
pub(crate) fn enter_function(caller: usize) {
    if !Fast::current().is_some_and(|fast| fast.changing_calls().try_push(caller)) {
        enter_slowly(caller);
    }
}

#[cold]
#[inline(never)]
extern "C" fn enter_slowly(caller: usize) {
    if entry::try_with(|thread| thread.fast().changing_calls().push(caller)).is_none()
        && let Some(fast) = Fast::current()
    {
        fast.changing_calls().skip();
    }
}

#[unsafe(no_mangle)]
pub(crate) extern "C" fn __tsan_func_exit() {
    leave_function();
}

#[inline(always)]
pub(crate) fn leave_function() {
    if let Some(fast) = Fast::current() {
        fast.changing_calls().pop();
    }
}

hook_stub!("__tsan_ignore_thread_begin", begin_ignoring);

extern "C" fn begin_ignoring() {
    let site = Site::hook(tls::caller::get());
    entry::with(|thread| ignore::begin(thread, site, Ignored::Accesses));
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_ignore_thread_end() {
    entry::with(|thread| ignore::end(thread, Ignored::Accesses));
}
