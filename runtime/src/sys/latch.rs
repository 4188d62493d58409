//! Small records that belong to an address of the program, each under its own spin lock.
//!
//! A record is never freed, only given to another address. So a thread may follow a stale pointer
//! to one, and finds out once it holds the lock.

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU16, AtomicU64, AtomicUsize, Ordering, fence};

/// A latch is held only if it names this generation, so a fork frees those of vanished threads.
static GENERATION: AtomicU16 = AtomicU16::new(1);

/// A latch's state is its holder's generation in the low bits, and a count of unlocks above.
const ONE_UNLOCK: u64 = 1 << u16::BITS;

/// Called in the child of a fork.
pub(crate) fn free_all() {
    let next = GENERATION.load(Ordering::Relaxed).wrapping_add(1);
    GENERATION.store(next.max(1), Ordering::Relaxed);
}

/// Waits a little longer each time, for a holder that may have lost its processor.
#[derive(Default)]
pub(crate) struct Backoff(u32);

impl Backoff {
    const SPINS: u32 = 64;
    const YIELDS: u32 = Self::SPINS + 256;
    const NAPS: u32 = Self::YIELDS + 1000;

    #[cold]
    pub(crate) fn wait(&mut self) {
        self.0 = self.0.saturating_add(1);
        if self.0 < Self::SPINS {
            std::hint::spin_loop();
        } else if self.0 < Self::YIELDS {
            rustix::thread::sched_yield();
        } else {
            // A yield does not let a holder of lower real-time priority run.
            let nap = rustix::time::Timespec {
                tv_sec: 0,
                tv_nsec: 100_000,
            };
            let _ = rustix::thread::nanosleep(&nap);
        }
    }

    /// Whether the wait has lasted a tenth of a second or more.
    pub(crate) fn is_hopeless(&self) -> bool {
        self.0 >= Self::NAPS
    }
}

#[derive(Default)]
#[repr(C)]
pub(crate) struct Latched<T> {
    state: AtomicU64,
    /// 0 while the record belongs to no address.
    address: AtomicUsize,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only through a `Held`, of which there is one at a time.
unsafe impl<T: Send> Sync for Latched<T> {}

impl<T> Latched<T> {
    #[inline]
    pub(crate) fn address(&self) -> usize {
        self.address.load(Ordering::Acquire)
    }

    /// Locks the record if it belongs to `address`.
    #[inline(always)]
    pub(crate) fn lock_at(&self, address: usize) -> Option<Held<'_, T>> {
        Some(self.lock()).filter(|_| self.address() == address)
    }

    /// The same, unless that would wait.
    #[inline(always)]
    pub(crate) fn try_lock_at(&self, address: usize) -> Option<Held<'_, T>> {
        self.try_lock().filter(|_| self.address() == address)
    }

    #[inline(always)]
    fn try_lock(&self) -> Option<Held<'_, T>> {
        let seen = self.state.load(Ordering::Relaxed);
        let unlocks = seen / ONE_UNLOCK * ONE_UNLOCK;
        let held = unlocks | u64::from(GENERATION.load(Ordering::Relaxed));
        let take =
            || (self.state).compare_exchange(seen, held, Ordering::Acquire, Ordering::Relaxed);
        (seen != held && take().is_ok()).then(|| Held {
            record: self,
            unlocks,
        })
    }

    #[inline(always)]
    pub(crate) fn lock(&self) -> Held<'_, T> {
        self.try_lock().unwrap_or_else(|| self.wait_for_lock())
    }

    #[cold]
    #[inline(never)]
    fn wait_for_lock(&self) -> Held<'_, T> {
        let mut backoff = Backoff::default();
        loop {
            backoff.wait();
            if let Some(held) = self.try_lock() {
                return held;
            }
        }
    }

    /// The result of `read`, if the record belonged to `address` and nobody held it meanwhile.
    #[inline]
    pub(crate) fn undisturbed<R>(&self, address: usize, read: impl FnOnce() -> R) -> Option<R> {
        let before = self.state.load(Ordering::Acquire);
        let (result, owner) = (read(), self.address());
        fence(Ordering::Acquire);
        let still = self.state.load(Ordering::Relaxed) == before;
        (still && before.is_multiple_of(ONE_UNLOCK) && owner == address).then_some(result)
    }
}

pub(crate) struct Held<'a, T> {
    record: &'a Latched<T>,
    unlocks: u64,
}

impl<'a, T> Held<'a, T> {
    pub(crate) fn record(&self) -> &'a Latched<T> {
        self.record
    }

    pub(crate) fn give_to(&self, address: usize) {
        self.record.address.store(address, Ordering::Release);
    }
}

impl<T> Deref for Held<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the latch is held.
        unsafe { &*self.record.value.get() }
    }
}

impl<T> DerefMut for Held<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the latch is held.
        unsafe { &mut *self.record.value.get() }
    }
}

impl<T> Drop for Held<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.record
            .state
            .store(self.unlocks.wrapping_add(ONE_UNLOCK), Ordering::Release);
    }
}
