//! A till that two threads book on. With the feature `racy`, nothing orders them.

use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

const HAND_OVER: (Ordering, Ordering) = match cfg!(feature = "racy") {
    true => (Ordering::Relaxed, Ordering::Relaxed),
    false => (Ordering::Release, Ordering::Acquire),
};

#[derive(Default)]
pub struct Till(UnsafeCell<u64>);

// SAFETY: none. Whether its users take turns is what is being checked.
unsafe impl Sync for Till {}

impl Till {
    /// Small enough for link-time optimisation to inline into another crate.
    pub fn book(&self) -> u64 {
        // SAFETY: as for `Sync`.
        unsafe { *self.0.get() += std::hint::black_box(macros::price!()) };
        // SAFETY: as for `Sync`.
        unsafe { *self.0.get() }
    }
}

/// Runs `first` and then `second`, each on a thread of its own.
///
/// ```
/// let till = till::Till::default();
/// till::in_turn(|| till.book(), || till.book());
/// ```
pub fn in_turn<T: Send>(first: impl FnOnce() -> T + Send, second: impl FnOnce() -> T + Send) -> T {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        // Dropping the handle of a thread that has finished would order it before the next.
        let _first = scope.spawn(|| {
            first();
            done.store(true, HAND_OVER.0);
        });
        let second = scope.spawn(|| {
            while !done.load(HAND_OVER.1) {
                thread::yield_now();
            }
            second()
        });
        second.join().unwrap()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_cashiers_share_a_till() {
        let till = Till::default();
        assert_eq!(in_turn(|| till.book(), || till.book()), 6);
    }

    #[test]
    #[should_panic = "closed"]
    fn a_panic_is_caught() {
        panic!("closed");
    }
}
