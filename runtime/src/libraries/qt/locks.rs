//! Qt's locks, semaphores and conditions. Qt 6 has `QMutex` in its header, which describes that lock with
//! annotations, under the same key as here.

use std::ffi::c_int;

use racewarden_detect::sync;
use racewarden_engine::LockMode::{self, Exclusive, Shared};
use racewarden_services::explore;

use super::CORE;
use crate::libraries::call::Wrapped;

/// The first word of a `QDeadlineTimer` that never expires.
const FOREVER: i64 = i64::MAX;

impl Wrapped {
    /// `take` tries the lock, without a time limit if it `waits`.
    fn takes(self, lock: usize, mode: LockMode, waits: bool, take: impl FnOnce() -> bool) -> bool {
        self.outermost(take, |take| match waits {
            true => self.locks(lock, mode, take),
            false => self.tries(lock, mode, take, |won| won),
        })
    }

    /// Passes on whether a wait for `object` has succeeded.
    pub(super) fn acquires_if(self, object: usize, has_succeeded: bool) -> bool {
        if has_succeeded {
            self.acquires(object);
        }
        has_succeeded
    }
}

// The library's own use of these is left out, since it takes most of its locks inline.
library! { QT_LOCKS, sonames: CORE, own_calls: Unchecked, extras: [Headers]; call, real;
    fn QMutex::lock["_ZN6QMutex4lockEv"](mutex: usize) {
        call.locks(mutex, Exclusive, || real(mutex))
    }

    fn QMutex::tryLock["_ZN6QMutex7tryLockEi", "_ZN15QRecursiveMutex7tryLockEi"](mutex: usize, time: c_int) -> bool {
        call.takes(mutex, Exclusive, time < 0, || real(mutex, time))
    }

    fn QMutex::tryLock["_ZN15QRecursiveMutex7tryLockE14QDeadlineTimer"](mutex: usize, time: i64, rest: usize) -> bool {
        call.takes(mutex, Exclusive, time == FOREVER, || real(mutex, time, rest))
    }

    fn QMutex::unlock["_ZN6QMutex6unlockEv", "_ZN15QRecursiveMutex6unlockEv"](mutex: usize) {
        call.unlocks(mutex, Exclusive, || real(mutex))
    }

    fn QMutex::destructor[
        "_ZN6QMutexD1Ev", "_ZN6QMutexD2Ev", "_ZN15QRecursiveMutexD1Ev", "_ZN15QRecursiveMutexD2Ev",
        "_ZN14QReadWriteLockD1Ev", "_ZN14QReadWriteLockD2Ev",
    ](lock: usize) {
        call.destroys(lock);
        real(lock)
    }

    fn QSemaphore::QSemaphore["_ZN10QSemaphoreC1Ei", "_ZN10QSemaphoreC2Ei"](semaphore: usize, count: c_int) {
        call.forgets(semaphore);
        real(semaphore, count)
    }

    /// The slow paths of a mutex whose fast paths are in the header without annotations.
    fn QBasicMutex::lock["_ZN11QBasicMutex12lockInternalEv"](mutex: usize) {
        real(mutex);
        call.with_thread(|thread, _| sync::acquire(thread, mutex));
    }

    fn QBasicMutex::tryLock["_ZN11QBasicMutex12lockInternalEi"](mutex: usize, time: c_int) -> bool {
        let has_lock = real(mutex, time);
        if has_lock {
            call.with_thread(|thread, _| sync::acquire(thread, mutex));
        }
        has_lock
    }

    fn QBasicMutex::unlock["_ZN11QBasicMutex14unlockInternalEv"](mutex: usize) {
        call.with_thread(|thread, _| sync::release(thread, mutex));
        real(mutex)
    }

    fn QReadWriteLock::lockForRead["_ZN14QReadWriteLock11lockForReadEv"](lock: usize) {
        call.locks(lock, Shared, || real(lock))
    }

    fn QReadWriteLock::lockForWrite["_ZN14QReadWriteLock12lockForWriteEv"](lock: usize) {
        call.locks(lock, Exclusive, || real(lock))
    }

    fn QReadWriteLock::tryLockForRead["_ZN14QReadWriteLock14tryLockForReadEv"](lock: usize) -> bool {
        call.takes(lock, Shared, false, || real(lock))
    }

    fn QReadWriteLock::tryLockForWrite["_ZN14QReadWriteLock15tryLockForWriteEv"](lock: usize) -> bool {
        call.takes(lock, Exclusive, false, || real(lock))
    }

    fn QReadWriteLock::tryLockForRead["_ZN14QReadWriteLock14tryLockForReadEi"](lock: usize, time: c_int) -> bool {
        call.takes(lock, Shared, time < 0, || real(lock, time))
    }

    fn QReadWriteLock::tryLockForWrite["_ZN14QReadWriteLock15tryLockForWriteEi"](lock: usize, time: c_int) -> bool {
        call.takes(lock, Exclusive, time < 0, || real(lock, time))
    }

    fn QReadWriteLock::tryLockForRead["_ZN14QReadWriteLock14tryLockForReadE14QDeadlineTimer"](lock: usize, time: i64, rest: usize) -> bool {
        call.takes(lock, Shared, time == FOREVER, || real(lock, time, rest))
    }

    fn QReadWriteLock::tryLockForWrite["_ZN14QReadWriteLock15tryLockForWriteE14QDeadlineTimer"](lock: usize, time: i64, rest: usize) -> bool {
        call.takes(lock, Exclusive, time == FOREVER, || real(lock, time, rest))
    }

    fn QReadWriteLock::unlock["_ZN14QReadWriteLock6unlockEv"](lock: usize) {
        // A read lock may be given up by another thread than the one that took it.
        call.unlocks(lock, call.held_mode(lock).unwrap_or(Shared), || real(lock))
    }
}

library! { QT_WAITS, sonames: CORE, own_calls: Unchecked, extras: [DirectCalls]; call, real;
    fn QSemaphore::release["_ZN10QSemaphore7releaseEi"](semaphore: usize, count: c_int) {
        call.releases(semaphore);
        real(semaphore, count)
    }

    fn QSemaphore::acquire["_ZN10QSemaphore7acquireEi"](semaphore: usize, count: c_int) {
        call.in_frame(|| real(semaphore, count));
        call.acquires(semaphore);
    }

    fn QSemaphore::tryAcquire["_ZN10QSemaphore10tryAcquireE*"](semaphore: usize, count: usize, time: usize, rest: usize) -> bool {
        explore::read_point();
        call.acquires_if(semaphore, call.in_frame(|| real(semaphore, count, time, rest)))
    }

    /// A wait ends only when it is woken or its time is up. The POSIX lock inside is hidden, since it would
    /// order the threads that wake.
    fn QWaitCondition::wait["_ZN14QWaitCondition4waitE*"](condition: usize, lock: usize, time: usize, rest: usize) -> bool {
        call.outermost(|| real(condition, lock, time, rest), |real| {
            let is_woken = match call.held_mode(lock) {
                Some(mode) => call.waits_with(lock, mode, real),
                // Prebuilt code has taken the lock inline.
                None => call.hidden(None, real),
            };
            call.acquires_if(condition, is_woken)
        })
    }

    fn QWaitCondition::wake["_ZN14QWaitCondition7wakeOneEv", "_ZN14QWaitCondition7wakeAllEv"](condition: usize) {
        call.releases(condition);
        if call.is_internal() {
            call.may_end_thread(condition);
            call.hidden(None, || real(condition))
        } else {
            call.notifies(|| real(condition))
        }
    }

    fn QWaitCondition::destructor["_ZN14QWaitConditionD1Ev", "_ZN14QWaitConditionD2Ev"](condition: usize) {
        call.forgets(condition);
        call.hidden(None, || real(condition))
    }
}
