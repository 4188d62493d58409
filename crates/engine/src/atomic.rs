//! Atomic objects and their release sequences (C++20 [intro.races], [atomics.order]).
//!
//! Every read takes the latest value. The operation's own memory access belongs after its reading
//! half and before its writing half: a read-modify-write is [`load`](Atomic::load), the access,
//! then [`modify`](Atomic::modify).

use crate::order::{LoadOrder, StoreOrder};
use crate::sync_clock::SyncClock;
use crate::thread::ThreadClocks;
use crate::time::Epoch;

/// The releases whose sequences include an atomic object's latest value.
#[derive(Clone, Debug, Default)]
pub struct Atomic {
    released: SyncClock,
}

impl Atomic {
    /// See [`ThreadClocks::has_observed`].
    #[inline]
    pub fn release_epoch(&self) -> Epoch {
        self.released.release_epoch()
    }

    /// Starts afresh, and keeps the room that its clock has.
    #[inline]
    pub fn clear(&mut self) {
        self.released.clear();
    }

    /// A load, the reading half of a read-modify-write, or a failed compare-exchange with its
    /// failure order.
    #[inline(always)]
    pub fn load(&self, thread: &mut ThreadClocks, order: LoadOrder) {
        thread.observe(&self.released, order);
    }

    /// A store ends every release sequence, even its own thread's, and may head a new one.
    #[inline(always)]
    pub fn store(&mut self, thread: &mut ThreadClocks, order: StoreOrder) {
        match thread.published_by(order) {
            Some(release) => self.released.replace(release),
            None => self.released.clear(),
        }
        thread.tick_if(order.releases());
    }

    /// The writing half of a read-modify-write continues every release sequence, and may head one
    /// more.
    #[inline(always)]
    pub fn modify(&mut self, thread: &mut ThreadClocks, order: StoreOrder) {
        if let Some(release) = thread.published_by(order) {
            self.released.add(release);
        }
        thread.tick_if(order.releases());
    }
}
