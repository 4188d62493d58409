//! The calls of POSIX mutexes and conditions that may be part of one of Boost's.

use racewarden_detect::locks;
use racewarden_services::boost_locks::InnerMutex;

use super::Call;

impl Call {
    /// # Safety
    ///
    /// `mutex` is a POSIX mutex that has just been initialised.
    #[cold]
    pub(super) unsafe fn made_mutex(self, mutex: usize) {
        self.with_thread(|thread, site| {
            let (boost, detector) = thread.boost_locks();
            // SAFETY: the caller's promise.
            unsafe { boost.initialised(detector, site, mutex) };
        });
    }

    #[cold]
    pub(super) fn uses_condition(self, condition: usize, waits: bool) {
        self.with_thread(|thread, _| {
            let (boost, detector) = thread.boost_locks();
            boost.uses_condition(detector, condition, waits);
        });
    }

    /// Comes after `inner` has been locked, and before the detector is told so.
    #[cold]
    pub(super) fn took_inner(self, inner: InnerMutex) {
        self.with_thread(|thread, site| {
            let (boost, detector) = thread.boost_locks();
            thread.awaited_lock = boost.entered(detector, site, inner);
        });
    }

    /// Comes before `inner`, which lies at `mutex`, is unlocked.
    #[cold]
    pub(super) fn unlocks_inner(self, inner: InnerMutex, mutex: usize) {
        self.with_thread(|thread, site| {
            let (boost, detector) = thread.boost_locks();
            let is_ending = boost.is_ending(detector, inner);
            locks::unlocking(detector, site, mutex, || false);
            if is_ending {
                boost.end(detector, site, inner);
                thread.awaited_lock = None;
            }
        });
    }
}
