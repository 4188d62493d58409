//! One thread's clocks, and the rules for thread start, join and fences.
//!
//! A release fence makes every later atomic write of its thread release what came before the
//! fence. An acquire fence makes every earlier atomic read of its thread acquire, from the fence on
//! (C++20 [atomics.fences]). The three pairings follow from those two halves.

use crate::order::{LoadOrder, Order, StoreOrder};
use crate::sync_clock::{Snapshot, SyncClock};
use crate::time::{Epoch, Timestamp, VectorClock};

/// A thread changes its id on reaching this timestamp, which leaves room for the releases of any one
/// operation in between. It leaves three bits of a timestamp to whoever stores it.
#[doc(hidden)]
pub const LAST_TIMESTAMP: Timestamp = Timestamp((1 << 29) - 256);

/// What happens before a thread's next step, and what its fences hold.
#[derive(Clone, Debug)]
pub struct ThreadClocks {
    epoch: Epoch,
    clock: VectorClock,
    /// The last timestamp in which `clock` took anything from another thread.
    joined_at: Epoch,
    /// The epoch and clock of the last release fence.
    fenced: Option<(Epoch, VectorClock)>,
    /// What relaxed reads would have acquired, kept for the next acquire fence.
    unfenced: VectorClock,
    /// Whether that has grown since the last acquire fence.
    unfenced_changed: bool,
}

impl ThreadClocks {
    /// A thread that nothing happens before. `start` comes from an [`IdPool`](crate::IdPool).
    pub fn new(start: Epoch) -> Self {
        Self::starting(start, VectorClock::new())
    }

    pub(crate) fn starting(start: Epoch, mut clock: VectorClock) -> Self {
        clock.set(start);
        Self {
            epoch: start,
            clock,
            joined_at: start,
            fenced: None,
            unfenced: VectorClock::new(),
            unfenced_changed: false,
        }
    }

    /// The thread's id and present timestamp.
    #[inline(always)]
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// What happens before the thread's next step.
    #[inline(always)]
    pub fn clock(&self) -> &VectorClock {
        &self.clock
    }

    /// Creating a thread happens before it starts (C++20 [thread.thread.constr]).
    pub fn spawn(&mut self, start: Epoch) -> Self {
        let child = Self::starting(start, self.clock.clone());
        self.tick();
        child
    }

    /// A thread's end happens before the return of its join (C++20 [thread.thread.member]).
    pub fn join(&mut self, ended: &Self) {
        self.join_clock(&ended.clock);
    }

    /// All that happens before `clock` happens before the thread's next step.
    pub fn join_clock(&mut self, clock: &VectorClock) {
        self.clock.join_groups(clock.groups());
        self.joined_at = self.epoch;
    }

    /// Whether the thread must [`reassign_tid`](Self::reassign_tid) itself before its next release.
    #[inline]
    pub fn is_out_of_timestamps(&self) -> bool {
        self.epoch.timestamp() >= LAST_TIMESTAMP
    }

    /// Carries on under another id, so that timestamps never wrap.
    pub fn reassign_tid(&mut self, start: Epoch) {
        self.epoch = start;
        self.joined_at = start;
        self.clock.set(start);
    }

    /// A thread fence.
    #[inline(always)]
    pub fn fence(&mut self, order: Order) {
        if order.load().acquires() && std::mem::take(&mut self.unfenced_changed) {
            self.clock.join_groups(self.unfenced.groups());
            self.joined_at = self.epoch;
        }
        if order.store().releases() {
            let (epoch, clock) = self.fenced.get_or_insert_default();
            *epoch = self.epoch;
            // The thread's clock only rises, so a join is a copy that reuses the storage.
            clock.join_groups(self.clock.groups());
            self.tick();
        }
    }

    /// Everything released to `from` happens before the thread's next step.
    #[inline(always)]
    pub fn acquire(&mut self, from: &SyncClock) {
        if from.join_into(&mut self.clock) {
            self.joined_at = self.epoch;
        }
    }

    /// Everything that the thread has done happens before later acquires of `into`.
    #[inline(always)]
    pub fn release(&mut self, into: &mut SyncClock) {
        into.add(self.snapshot());
        self.tick();
    }

    /// Whether an atomic read can skip a [`SyncClock`] with this release epoch.
    #[inline]
    pub fn has_observed(&self, release_epoch: Epoch, order: LoadOrder) -> bool {
        release_epoch.happens_before(&self.clock)
            || !order.acquires() && release_epoch.happens_before(&self.unfenced)
    }

    /// Whether an atomic write would release anything, itself or through a fence.
    #[inline]
    pub fn publishes(&self, order: StoreOrder) -> bool {
        self.published_by(order).is_some()
    }

    #[inline(always)]
    pub(crate) fn observe(&mut self, from: &SyncClock, order: LoadOrder) {
        if order.acquires() {
            self.acquire(from);
        } else if !from.release_epoch().happens_before(&self.clock) {
            self.unfenced_changed |= from.join_into(&mut self.unfenced);
        }
    }

    #[inline(always)]
    pub(crate) fn published_by(&self, order: StoreOrder) -> Option<Snapshot<'_>> {
        if order.releases() {
            return Some(self.snapshot());
        }
        self.fenced.as_ref().map(|(epoch, clock)| Snapshot {
            epoch: *epoch,
            clock,
            joined_at: *epoch,
        })
    }

    #[inline(always)]
    pub(crate) fn tick_if(&mut self, released: bool) {
        if released {
            self.tick();
        }
    }

    #[inline]
    fn snapshot(&self) -> Snapshot<'_> {
        Snapshot {
            epoch: self.epoch,
            clock: &self.clock,
            joined_at: self.joined_at,
        }
    }

    /// Skips ahead, so that the thread must change its id.
    pub(crate) fn use_up_timestamps(&mut self) {
        self.epoch = (self.epoch).max(Epoch::new(self.epoch.thread(), LAST_TIMESTAMP));
        self.clock.renew(self.epoch);
    }

    #[inline(always)]
    pub(crate) fn tick(&mut self) {
        self.epoch = self.epoch.next();
        self.clock.renew(self.epoch);
    }
}
