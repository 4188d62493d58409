//! Keeps a `fork` from falling in the runtime's own walks of the loader's list.
//!
//! glibc does not free the lock of `dl_iterate_phdr` in the child, whose next walk or `dlopen` would
//! wait for good. Walks do not exclude each other, since the program may call the runtime with that
//! lock held.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::lock::ForkLock;
use crate::rank::{self, Rank};
use crate::spin::Backoff;

const FORKING: u32 = 1 << 31;

/// A fork goes ahead after this many waits, which take seconds: the walk may be waiting for it.
const MOST_WAITS: u32 = 20_000;

/// How many walks are under way, and `FORKING`.
pub struct Walks(AtomicU32);

pub static WALKS: Walks = Walks(AtomicU32::new(0));

impl Walks {
    /// Runs `walk`, which takes no lock of the runtime's but the allocator's.
    pub(crate) fn admit(&self, walk: impl FnOnce()) {
        rank::check(rank::LOADER_WALKS);
        let mut backoff = Backoff::default();
        while !self.try_change(|walks| (walks & FORKING == 0).then_some(walks + 1)) {
            backoff.wait();
        }
        walk();
        self.0.fetch_sub(1, Ordering::Release);
    }

    fn try_change(&self, change: impl FnMut(u32) -> Option<u32>) -> bool {
        (self
            .0
            .try_update(Ordering::Acquire, Ordering::Relaxed, change))
        .is_ok()
    }
}

impl ForkLock for Walks {
    fn rank(&self) -> Rank {
        rank::LOADER_WALKS
    }

    fn hold(&self) {
        let mut backoff = Backoff::default();
        for _ in 0..MOST_WAITS {
            if self.try_change(|walks| (walks == 0).then_some(FORKING)) {
                return;
            }
            backoff.wait();
        }
        self.0.fetch_or(FORKING, Ordering::Acquire);
    }

    fn is_held(&self) -> bool {
        self.0.load(Ordering::Relaxed) & FORKING != 0
    }

    unsafe fn let_go(&self) {
        self.0.fetch_and(!FORKING, Ordering::Release);
    }
}
