//! A sleeping lock for the runtime's tables.

use std::sync::atomic::{AtomicU32, Ordering};

use rustix::thread::futex;

pub(crate) type Mutex<T> = lock_api::Mutex<Futex, T>;

const FREE: u32 = 0;
const HELD: u32 = 1;
const AWAITED: u32 = 2;

/// The three-state lock of Drepper's "Futexes Are Tricky".
pub(crate) struct Futex(AtomicU32);

// SAFETY: only the thread that changes the state from `FREE` proceeds, with acquire order, and
// `unlock` releases.
unsafe impl lock_api::RawMutex for Futex {
    const INIT: Self = Self(AtomicU32::new(FREE));
    type GuardMarker = lock_api::GuardSend;

    #[inline]
    fn lock(&self) {
        if !self.try_lock() {
            self.contend();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        let swap = self
            .0
            .compare_exchange(FREE, HELD, Ordering::Acquire, Ordering::Relaxed);
        swap.is_ok()
    }

    #[inline]
    unsafe fn unlock(&self) {
        if self.0.swap(FREE, Ordering::Release) == AWAITED {
            wake(&self.0, 1);
        }
    }
}

impl Futex {
    #[cold]
    fn contend(&self) {
        for _ in 0..100 {
            if self.0.load(Ordering::Relaxed) == FREE && lock_api::RawMutex::try_lock(self) {
                return;
            }
            std::hint::spin_loop();
        }
        while self.0.swap(AWAITED, Ordering::Acquire) != FREE {
            sleep_while(&self.0, AWAITED);
        }
    }
}

/// Sleeps if `word` holds `value`. It may return early, so callers loop.
pub(crate) fn sleep_while(word: &AtomicU32, value: u32) {
    let _ = futex::wait(word, futex::Flags::PRIVATE, value, None);
}

/// Wakes up to `count` sleepers. It cannot fail on a valid word.
pub(crate) fn wake(word: &AtomicU32, count: i32) {
    let _ = futex::wake(word, futex::Flags::PRIVATE, count as u32);
}

/// A lock that is held across `fork`, so that the child finds what it guards whole.
pub(crate) trait ForkLock: Sync {
    fn hold(&self);

    fn is_held(&self) -> bool;

    /// # Safety
    ///
    /// This thread called `hold`.
    unsafe fn let_go(&self);
}

impl<T: Send> ForkLock for Mutex<T> {
    fn hold(&self) {
        std::mem::forget(self.lock());
    }

    fn is_held(&self) -> bool {
        self.is_locked()
    }

    unsafe fn let_go(&self) {
        // SAFETY: `hold` forgot its guard.
        unsafe { self.force_unlock() }
    }
}
