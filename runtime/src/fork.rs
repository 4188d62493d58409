//! What happens around a fork.

use racewarden_services::{deferred, entry, explore, lifecycle, recorder, sink, watchdog};
use racewarden_sys::spin;

unsafe extern "C" {
    fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
}

/// Runs a `fork` that the C library calls no handlers for.
pub(crate) fn forking<T: Default + PartialEq>(fork: impl FnOnce() -> T) -> T {
    before_fork();
    let child = fork();
    if child == T::default() {
        in_child();
    } else {
        in_parent();
    }
    child
}

pub(crate) extern "C" fn before_fork() {
    // glibc takes this lock next, and a thread may allocate while it has it.
    // SAFETY: the lock is recursive, and both other handlers let go of it.
    unsafe { _IO_list_lock() };
    entry::start_forking();
}

pub(crate) extern "C" fn in_parent() {
    // SAFETY: `before_fork` took the lock.
    unsafe { _IO_list_unlock() };
    entry::finish_forking(|_| {});
}

pub(crate) extern "C" fn in_child() {
    // SAFETY: this is the only thread. glibc resets the lock too, if there had been others.
    unsafe { _IO_list_resetlock() };
    spin::free_all();
    entry::finish_forking(|survivor| {
        recorder::forked(survivor);
        lifecycle::forked(survivor);
        sink::SINK.lock().forked();
        explore::forked();
        watchdog::forked();
        deferred::drop_all();
    });
}
