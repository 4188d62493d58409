//! The hooks that `-fsanitize=thread` calls, as gcc 12 and clang 22 emit them.

mod access;
mod atomics;
mod fibers;

pub(crate) use access::unaligned;

use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_detect::ignore::{self, Ignored};
use racewarden_detect::memory;
use racewarden_detect::thread::Fast;
use racewarden_services::{entry, recorder};
use racewarden_store::stacks::Site;
use racewarden_sys::arch::tls;
use racewarden_sys::{hook_stub, modules};

hook_stub!("__tsan_init", init);

/// Each instrumented file calls this before its module's other constructors. The link step names it
/// to pull the runtime in.
///
/// The loader maps a library unseen, perhaps where a stack or another library has been.
extern "C" fn init() {
    // The start of the module that called last, and the count of loads then.
    static LAST: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];
    let pc = tls::caller::get();
    entry::try_with(|thread| {
        // The executable is there from the start.
        let Some((extent, loads)) =
            modules::extent_at(pc).filter(|_| !modules::is_in_executable(pc))
        else {
            return;
        };
        let now = [extent.start as u64, loads];
        if [0, 1].map(|index| LAST[index].swap(now[index], Ordering::Relaxed)) != now {
            memory::forget(thread, extent);
            recorder::note_modules();
        }
    });
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_func_entry(caller: usize) {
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
extern "C" fn __tsan_func_exit() {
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
