//! Abseil's synchronisation. Its symbols have a namespace that differs in each release and distribution.
//!
//! The constructor of a `Mutex` is in the header, and announces the lock itself.

use racewarden_detect::sync;
use racewarden_engine::LockMode::{self, Exclusive, Shared};
use racewarden_services::explore;

use super::call::Wrapped;

const EVALUATE: &str = "_ZNK4absl*9Condition4EvalEv";

/// Where the flag of a `Notification` lies. `HasBeenNotified` loads it in the program's own code.
const NOTIFIED: usize = 8;

/// Where the count of a `BlockingCounter` lies.
const COUNT: usize = 8;

impl Wrapped {
    /// The library has evaluated `condition` at moments and on threads of its own choice, unchecked. So
    /// it is evaluated once more, now that the thread holds the lock. That has no effect, by contract.
    ///
    /// # Safety
    ///
    /// It is a `Condition`.
    unsafe fn checks(self, condition: usize) {
        if let Some(evaluate) = self.helper(EVALUATE) {
            // SAFETY: this is the signature of `Condition::Eval`.
            let evaluate: unsafe extern "C" fn(usize) -> bool =
                unsafe { std::mem::transmute(evaluate) };
            // SAFETY: the caller's promise.
            self.in_frame(|| unsafe { evaluate(condition) });
        }
    }

    /// `take` returns with the lock, once `condition` holds or its time is up.
    ///
    /// # Safety
    ///
    /// `condition` is a `Condition`.
    unsafe fn locks_when<R>(
        self,
        (mutex, mode): (usize, LockMode),
        condition: usize,
        take: impl FnOnce() -> R,
    ) -> R {
        self.outermost(take, |take| {
            explore::read_point();
            let result = self.hidden(None, take);
            self.locked(mutex, mode, true);
            self.makes_monitor(mutex);
            // SAFETY: the caller's promise.
            unsafe { self.checks(condition) };
            result
        })
    }

    /// `wait` gives up the mutex for a while, in whichever mode the thread holds it.
    fn waits_on<R>(self, mutex: usize, wait: impl FnOnce() -> R) -> R {
        self.waits_with(mutex, self.held_mode(mutex).unwrap_or(Exclusive), wait)
    }

    fn is_notified(self, notification: usize) {
        self.with_thread(|thread, _| sync::acquire(thread, notification + NOTIFIED));
    }
}

// A time is two words, or one in some releases. A result that is not there is passed on unread.
library! { ABSEIL, sonames: ["libabsl_synchronization.", "libabseil_dll."], own_calls: Unchecked,
    extras: [DirectCalls], helpers: [EVALUATE]; call, real;

    fn absl::Mutex::Lock["_ZN4absl*5Mutex4LockEv", "_ZN4absl*5Mutex4lockEv"](mutex: usize) {
        call.outermost(|| real(mutex), |real| call.locks(mutex, Exclusive, real))
    }

    fn absl::Mutex::ReaderLock["_ZN4absl*5Mutex10ReaderLockEv", "_ZN4absl*5Mutex11lock_sharedEv"](mutex: usize) {
        call.outermost(|| real(mutex), |real| call.locks(mutex, Shared, real))
    }

    fn absl::Mutex::TryLock["_ZN4absl*5Mutex7TryLockEv", "_ZN4absl*5Mutex8try_lockEv"](mutex: usize) -> bool {
        call.outermost(|| real(mutex), |real| call.tries(mutex, Exclusive, real, |won| won))
    }

    fn absl::Mutex::ReaderTryLock["_ZN4absl*5Mutex13ReaderTryLockEv", "_ZN4absl*5Mutex15try_lock_sharedEv"](mutex: usize) -> bool {
        call.outermost(|| real(mutex), |real| call.tries(mutex, Shared, real, |won| won))
    }

    fn absl::Mutex::Unlock["_ZN4absl*5Mutex6UnlockEv", "_ZN4absl*5Mutex6unlockEv"](mutex: usize) {
        call.outermost(|| real(mutex), |real| call.unlocks(mutex, Exclusive, real))
    }

    fn absl::Mutex::ReaderUnlock["_ZN4absl*5Mutex12ReaderUnlockEv", "_ZN4absl*5Mutex13unlock_sharedEv"](mutex: usize) {
        call.outermost(|| real(mutex), |real| call.unlocks(mutex, Shared, real))
    }

    fn absl::Mutex::LockWhen[
        "_ZN4absl*5Mutex8LockWhenE*", "_ZN4absl*5Mutex19LockWhenWithTimeoutE*", "_ZN4absl*5Mutex20LockWhenWithDeadlineE*",
    ](mutex: usize, condition: usize, seconds: usize, rest: usize) -> usize {
        call.locks_when((mutex, Exclusive), condition, || real(mutex, condition, seconds, rest))
    }

    fn absl::Mutex::ReaderLockWhen[
        "_ZN4absl*5Mutex14ReaderLockWhenE*", "_ZN4absl*5Mutex*ReaderLockWhenWith*",
    ](mutex: usize, condition: usize, seconds: usize, rest: usize) -> usize {
        call.locks_when((mutex, Shared), condition, || real(mutex, condition, seconds, rest))
    }

    /// Since 2024 the others are inline, and call this.
    fn absl::Mutex::LockWhen["_ZN4absl*5Mutex14LockWhenCommonE*"](mutex: usize, condition: usize, time: usize, writes: bool) -> bool {
        let mode = if writes { Exclusive } else { Shared };
        call.locks_when((mutex, mode), condition, || real(mutex, condition, time, writes))
    }

    fn absl::Mutex::Await[
        "_ZN4absl*5Mutex5AwaitE*", "_ZN4absl*5Mutex*AwaitWith*", "_ZN4absl*5Mutex11AwaitCommonE*",
    ](mutex: usize, condition: usize, seconds: usize, rest: usize) -> usize {
        call.outermost(|| real(mutex, condition, seconds, rest), |real| {
            let result = call.waits_on(mutex, real);
            call.checks(condition);
            result
        })
    }

    fn absl::CondVar::Wait[
        "_ZN4absl*7CondVar4WaitE*", "_ZN4absl*7CondVar*WaitWith*", "_ZN4absl*7CondVar10WaitCommonE*",
    ](condition: usize, mutex: usize, seconds: usize, rest: usize) -> usize {
        call.outermost(|| real(condition, mutex, seconds, rest), |real| call.waits_on(mutex, real))
    }

    fn absl::CondVar::Signal["_ZN4absl*7CondVar6SignalEv", "_ZN4absl*7CondVar9SignalAllEv"](condition: usize) {
        call.notifies(|| real(condition))
    }

    fn absl::Notification::Notify["_ZN4absl*12Notification6NotifyEv"](notification: usize) {
        explore::write_point();
        call.with_thread(|thread, _| sync::release(thread, notification + NOTIFIED));
        call.hidden(None, || real(notification))
    }

    fn absl::Notification::WaitForNotification["_ZNK4absl*12Notification19WaitForNotificationEv"](notification: usize) {
        call.hidden(None, || real(notification));
        call.is_notified(notification);
    }

    fn absl::Notification::WaitForNotificationWithTimeout["_ZNK4absl*12Notification*WaitForNotificationWith*"](
        notification: usize, seconds: usize, rest: usize,
    ) -> bool {
        let is_notified = call.hidden(None, || real(notification, seconds, rest));
        if is_notified {
            call.is_notified(notification);
        }
        is_notified
    }

    /// It takes the lock, only to wait for `Notify` to return.
    fn absl::Notification::destructor["_ZN4absl*12NotificationD1Ev", "_ZN4absl*12NotificationD2Ev"](notification: usize) {
        call.hidden(None, || real(notification))
    }

    // `Barrier` needs no wrapper: the `Mutex` that it is made of orders all who meet.
    fn absl::BlockingCounter::DecrementCount["_ZN4absl*15BlockingCounter14DecrementCountEv"](counter: usize) -> bool {
        call.releases(counter + COUNT);
        let is_last = call.hidden(None, || real(counter));
        if is_last {
            call.acquires(counter + COUNT);
        }
        is_last
    }

    fn absl::BlockingCounter::Wait["_ZN4absl*15BlockingCounter4WaitEv"](counter: usize) {
        call.hidden(None, || real(counter));
        call.acquires(counter + COUNT);
    }

    fn absl::BlockingCounter::BlockingCounter["_ZN4absl*15BlockingCounterC1Ei", "_ZN4absl*15BlockingCounterC2Ei"](counter: usize, count: i32) {
        call.forgets(counter + COUNT);
        real(counter, count)
    }
}

library! { ABSEIL_ONCE, sonames: ["libabsl_spinlock_wait.", "libabseil_dll."], own_calls: Unchecked; call, real;
    /// `call_once` is in the header, but for the wait of a thread that comes while the function runs.
    fn absl::call_once["_ZN4absl*13base_internal12SpinLockWaitE*"](flag: usize, count: usize, transitions: usize, mode: usize) -> u32 {
        let state = call.in_frame(|| real(flag, count, transitions, mode));
        call.with_thread(|thread, _| sync::acquire(thread, flag));
        state
    }
}

// These count the owners of their data unseen, and the last owner frees it inside the library.
library! { ABSEIL_SHARED_DATA, sonames: ["libabsl_status.", "libabsl_cord"], own_calls: Unchecked; call, real;
    /// It ends in a tail call of `operator delete`, which would seem to be its caller's.
    fn absl::Status::Unref["_ZN4absl*6Status15UnrefNonInlinedEm", "_ZNK4absl*9StatusRep5UnrefEv"](shared: usize) {
        call.unchecked(|| real(shared))
    }
}
