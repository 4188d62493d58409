//! A sleeping lock for the runtime's tables.

use std::sync::atomic::{AtomicU32, Ordering};

use rustix::thread::futex;

use crate::rank::{self, Rank};

/// A lock with a [rank](crate::rank).
pub type Mutex<T, const RANK: Rank> = lock_api::Mutex<Futex<RANK>, T>;

const FREE: u32 = 0;
const HELD: u32 = 1;
const AWAITED: u32 = 2;

/// The three-state lock of Drepper's "Futexes Are Tricky".
pub struct Futex<const RANK: Rank>(AtomicU32);

// SAFETY: only the thread that changes the state from `FREE` proceeds, with acquire order, and
// `unlock` releases.
unsafe impl<const RANK: Rank> lock_api::RawMutex for Futex<RANK> {
    const INIT: Self = Self(AtomicU32::new(FREE));
    type GuardMarker = lock_api::GuardNoSend;

    #[inline]
    fn lock(&self) {
        rank::check(RANK);
        if !try_take(&self.0) {
            contend(&self.0);
        }
        rank::note(RANK, true);
    }

    #[inline]
    fn try_lock(&self) -> bool {
        let is_taken = try_take(&self.0);
        if is_taken {
            rank::note(RANK, true);
        }
        is_taken
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.0.load(Ordering::Relaxed) != FREE
    }

    #[inline]
    unsafe fn unlock(&self) {
        rank::note(RANK, false);
        if self.0.swap(FREE, Ordering::Release) == AWAITED {
            wake(&self.0, 1);
        }
    }
}

#[inline]
fn try_take(state: &AtomicU32) -> bool {
    (state.compare_exchange(FREE, HELD, Ordering::Acquire, Ordering::Relaxed)).is_ok()
}

#[cold]
fn contend(state: &AtomicU32) {
    for _ in 0..100 {
        if state.load(Ordering::Relaxed) == FREE && try_take(state) {
            return;
        }
        std::hint::spin_loop();
    }
    while state.swap(AWAITED, Ordering::Acquire) != FREE {
        sleep_while(state, AWAITED);
    }
}

/// Sleeps if `word` holds `value`. It may return early, so callers loop.
pub fn sleep_while(word: &AtomicU32, value: u32) {
    let _ = futex::wait(word, futex::Flags::PRIVATE, value, None);
}

/// Wakes up to `count` sleepers. It cannot fail on a valid word.
pub fn wake(word: &AtomicU32, count: i32) {
    let _ = futex::wake(word, futex::Flags::PRIVATE, count as u32);
}

/// [`sleep_while`] on a word that the C++ library may wake. Its futexes are not private ones.
pub fn sleep_publicly_while(word: &AtomicU32, value: u32) {
    let _ = futex::wait(word, futex::Flags::empty(), value, None);
}

/// Wakes all who sleep in that way.
pub fn wake_publicly(word: &AtomicU32) {
    let _ = futex::wake(word, futex::Flags::empty(), i32::MAX as u32);
}

/// A lock that is held across `fork`, so that the child finds what it guards whole.
pub trait ForkLock: Sync {
    fn rank(&self) -> Rank;

    fn hold(&self);

    fn is_held(&self) -> bool;

    /// # Safety
    ///
    /// This thread called `hold`.
    unsafe fn let_go(&self);
}

impl<T: Send, const RANK: Rank> ForkLock for Mutex<T, RANK> {
    fn rank(&self) -> Rank {
        RANK
    }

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
