//! The hooks that `-fsanitize=thread` calls, as gcc 12 and clang 22 emit them.

mod access;
mod atomics;
mod fibers;

use std::sync::atomic::{AtomicU64, Ordering};

use crate::arch::stubs::hook_stub;
use crate::arch::tls;
use crate::interface::regions::Ignored;
use crate::shadow;
use crate::stacks::Site;
use crate::sys::modules;
use crate::thread::Thread;

hook_stub!("__tsan_init", init);

/// Each instrumented file calls this before its module's other constructors. The link step names it
/// to pull the runtime in.
///
/// The loader maps a library unseen, perhaps where a stack or another library has been.
extern "C" fn init() {
    // The start of the module that called last, and the count of loads then.
    static LAST: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];
    let pc = tls::caller::get();
    Thread::try_with(|thread| {
        // The executable is there from the start.
        let Some((extent, loads)) =
            modules::extent_at(pc).filter(|_| !modules::is_in_executable(pc))
        else {
            return;
        };
        let now = [extent.start as u64, loads];
        if [0, 1].map(|index| LAST[index].swap(now[index], Ordering::Relaxed)) != now {
            shadow::forget(extent, &mut thread.shadow);
            crate::record::note_modules();
        }
    });
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_func_entry(caller: usize) {
    // SAFETY: this is a leaf hook.
    if let Some(thread) = unsafe { Thread::current() } {
        thread.log.context_changed();
        if thread.calls.try_push(caller) {
            return;
        }
    }
    enter_slowly(caller);
}

#[cold]
#[inline(never)]
extern "C" fn enter_slowly(caller: usize) {
    if Thread::try_with(|thread| thread.calls.grow_and_push(caller)).is_none()
        // SAFETY: as in the hook, this only counts.
        && let Some(thread) = unsafe { Thread::current() }
    {
        thread.calls.skip();
    }
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_func_exit() {
    // SAFETY: this is a leaf hook.
    if let Some(thread) = unsafe { Thread::current() } {
        thread.log.context_changed();
        thread.calls.pop();
    }
}

hook_stub!("__tsan_ignore_thread_begin", begin_ignoring);

extern "C" fn begin_ignoring() {
    let site = Site::hook(tls::caller::get());
    Thread::with(|thread| thread.begin_ignoring(site, Ignored::Accesses));
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_ignore_thread_end() {
    Thread::with(|thread| thread.end_ignoring(Ignored::Accesses));
}
