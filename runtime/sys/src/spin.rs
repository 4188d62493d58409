//! Small records that belong to an address of the program, each under its own spin lock.
//!
//! A record is never freed, only given to another address. So a thread may follow a stale pointer
//! to one, and finds out once it holds the lock.

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU16, AtomicU64, AtomicUsize, Ordering, fence};

/// A spin lock is held only if it names this generation, so a fork frees those of vanished threads.
static GENERATION: AtomicU16 = AtomicU16::new(FIRST_GENERATION);
const FIRST_GENERATION: u16 = 1;

/// A spin lock's state is its holder's generation in the low bits, and a count of unlocks above.
const ONE_UNLOCK: u64 = 1 << u16::BITS;

/// Frees every spin lock. Called in the child of a fork.
pub fn free_all() {
    let next = GENERATION.load(Ordering::Relaxed).wrapping_add(1);
    GENERATION.store(next.max(FIRST_GENERATION + 1), Ordering::Relaxed);
}

/// A spin lock of two bytes, for which zero is free.
#[repr(transparent)]
pub struct SmallLock(AtomicU16);

pub struct SmallGuard<'a>(&'a SmallLock);

impl SmallLock {
    #[inline(always)]
    pub fn lock(&self) -> SmallGuard<'_> {
        let (generation, mut backoff) = (GENERATION.load(Ordering::Relaxed), Backoff::default());
        while self.0.swap(generation, Ordering::Acquire) == generation {
            backoff.wait();
        }
        SmallGuard(self)
    }
}

impl Drop for SmallGuard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.0.store(0, Ordering::Release);
    }
}

/// Waits a little longer each time, for a holder that may have lost its processor.
#[derive(Default)]
pub struct Backoff(u32);

impl Backoff {
    const SPINS: u32 = 64;
    const YIELDS: u32 = Self::SPINS + 256;
    const NAPS: u32 = Self::YIELDS + 1000;

    #[cold]
    pub fn wait(&mut self) {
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
    pub fn is_hopeless(&self) -> bool {
        self.0 >= Self::NAPS
    }
}

#[derive(Default)]
#[repr(C)]
pub struct SpinLocked<T> {
    state: AtomicU64,
    /// 0 while the record belongs to no address.
    address: AtomicUsize,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only through a `SpinGuard`, of which there is one at a time.
unsafe impl<T: Send> Sync for SpinLocked<T> {}

impl<T> SpinLocked<T> {
    /// A record that belongs to no address.
    pub const fn new(value: T) -> Self {
        Self {
            state: AtomicU64::new(0),
            address: AtomicUsize::new(0),
            value: UnsafeCell::new(value),
        }
    }

    #[inline]
    pub fn address(&self) -> usize {
        self.address.load(Ordering::Acquire)
    }

    /// Locks the record if it belongs to `address`.
    #[inline(always)]
    pub fn lock_at(&self, address: usize) -> Option<SpinGuard<'_, T>> {
        Some(self.lock()).filter(|_| self.address() == address)
    }

    /// Locks the record if it belongs to `address` and nobody holds it.
    #[inline(always)]
    pub fn try_lock_at(&self, address: usize) -> Option<SpinGuard<'_, T>> {
        self.try_lock().filter(|_| self.address() == address)
    }

    #[inline(always)]
    fn try_lock(&self) -> Option<SpinGuard<'_, T>> {
        let seen = self.state.load(Ordering::Relaxed);
        let unlocks = seen / ONE_UNLOCK * ONE_UNLOCK;
        let held = unlocks | u64::from(GENERATION.load(Ordering::Relaxed));
        let take =
            || (self.state).compare_exchange(seen, held, Ordering::Acquire, Ordering::Relaxed);
        (seen != held && take().is_ok()).then(|| SpinGuard {
            record: self,
            unlocks,
        })
    }

    #[inline(always)]
    pub fn lock(&self) -> SpinGuard<'_, T> {
        self.try_lock().unwrap_or_else(|| self.wait_for_lock())
    }

    #[cold]
    #[inline(never)]
    fn wait_for_lock(&self) -> SpinGuard<'_, T> {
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
    pub fn read_unlocked<R>(&self, address: usize, read: impl FnOnce() -> R) -> Option<R> {
        let before = self.state.load(Ordering::Acquire);
        let (result, owner) = (read(), self.address());
        fence(Ordering::Acquire);
        let still = self.state.load(Ordering::Relaxed) == before;
        (still && before.is_multiple_of(ONE_UNLOCK) && owner == address).then_some(result)
    }
}

pub struct SpinGuard<'a, T> {
    record: &'a SpinLocked<T>,
    unlocks: u64,
}

impl<'a, T> SpinGuard<'a, T> {
    pub fn record(&self) -> &'a SpinLocked<T> {
        self.record
    }

    pub fn give_to(&self, address: usize) {
        self.record.address.store(address, Ordering::Release);
    }
}

impl<T> Deref for SpinGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        unsafe { &*self.record.value.get() }
    }
}

impl<T> DerefMut for SpinGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock.
        unsafe { &mut *self.record.value.get() }
    }
}

impl<T> Drop for SpinGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.record
            .state
            .store(self.unlocks.wrapping_add(ONE_UNLOCK), Ordering::Release);
    }
}
