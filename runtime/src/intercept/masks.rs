//! Signal masks. The signal that asks for a snapshot must reach every thread.

use std::ffi::c_int;

use libc::sigset_t;

/// # Safety
///
/// `set` is null or a signal set.
unsafe fn sparing_snapshots(
    set: *const sigset_t,
    change: impl FnOnce(*const sigset_t) -> c_int,
) -> c_int {
    // SAFETY: the caller's promise.
    let (Some(signal), Some(mut set)) = (
        crate::watch::snapshot_signal(),
        unsafe { set.as_ref() }.copied(),
    ) else {
        return change(set);
    };
    // SAFETY: the copy is a signal set.
    unsafe { libc::sigdelset(&mut set, signal) };
    change(&set)
}

intercept! { call, real;
    fn pthread_sigmask(how: c_int, set: *const sigset_t, old: *mut sigset_t) -> c_int {
        sparing_snapshots(set, |set| real(how, set, old))
    }

    fn sigprocmask(how: c_int, set: *const sigset_t, old: *mut sigset_t) -> c_int {
        sparing_snapshots(set, |set| real(how, set, old))
    }
}
