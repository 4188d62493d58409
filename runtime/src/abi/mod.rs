//! The hooks that `-fsanitize=thread` calls, as gcc 12 and clang 22 emit them.

mod access;
mod atomics;

use crate::thread::Thread;

/// Each instrumented file calls this from a constructor, by when the runtime has started. The link
/// step names it to pull the runtime in.
#[unsafe(no_mangle)]
extern "C" fn __tsan_init() {}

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

#[unsafe(no_mangle)]
extern "C" fn __tsan_ignore_thread_begin() {
    Thread::with(|thread| {
        thread.ignoring += 1;
        thread.log.context_changed();
    });
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_ignore_thread_end() {
    Thread::with(|thread| thread.ignoring = thread.ignoring.saturating_sub(1));
}
