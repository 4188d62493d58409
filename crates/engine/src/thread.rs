//! One thread's clocks, and the rules for thread start, join and fences.
//!
//! A release fence makes every later atomic write of its thread release what came before the
//! fence. An acquire fence makes every earlier atomic read of its thread acquire, from the fence on
//! (C++20 [atomics.fences]). The three pairings follow from those two halves.

use crate::clock::{Epoch, Stamp, VectorClock};
use crate::order::{LoadOrder, Order, StoreOrder};
use crate::released::{Released, Snapshot};

/// A thread changes its id on reaching this epoch, which leaves room for the releases of any one
/// operation in between.
pub(crate) const LAST_EPOCH: Epoch = Epoch(u32::MAX - 256);

/// What happens before a thread's next step, and what its fences hold.
#[derive(Clone, Debug)]
pub struct ThreadClocks {
    stamp: Stamp,
    clock: VectorClock,
    /// The last epoch in which `clock` took anything from another thread.
    learned_at: Stamp,
    /// The stamp and clock of the last release fence.
    fenced: Option<(Stamp, VectorClock)>,
    /// What relaxed reads would have acquired, kept for the next acquire fence.
    unfenced: VectorClock,
    /// Whether that has grown since the last acquire fence.
    has_unfenced_news: bool,
}

impl ThreadClocks {
    /// A thread that nothing happens before. `start` comes from an [`IdPool`](crate::IdPool).
    pub fn new(start: Stamp) -> Self {
        Self::starting(start, VectorClock::new())
    }

    fn starting(start: Stamp, mut clock: VectorClock) -> Self {
        clock.set(start);
        Self {
            stamp: start,
            clock,
            learned_at: start,
            fenced: None,
            unfenced: VectorClock::new(),
            has_unfenced_news: false,
        }
    }

    /// The thread's id and present epoch.
    #[inline(always)]
    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// What happens before the thread's next step.
    #[inline(always)]
    pub fn clock(&self) -> &VectorClock {
        &self.clock
    }

    /// Creating a thread happens before it starts (C++20 [thread.thread.constr]).
    pub fn spawn(&mut self, start: Stamp) -> Self {
        let child = Self::starting(start, self.clock.clone());
        self.tick();
        child
    }

    /// A thread's end happens before the return of its join (C++20 [thread.thread.member]).
    pub fn join(&mut self, ended: &Self) {
        self.learn(&ended.clock);
    }

    /// All that happens before `clock` happens before the thread's next step.
    pub fn learn(&mut self, clock: &VectorClock) {
        self.clock.join(clock.groups());
        self.learned_at = self.stamp;
    }

    /// Whether the thread must [`rename`](Self::rename) itself before its next release.
    #[inline]
    pub fn is_out_of_epochs(&self) -> bool {
        self.stamp.epoch() >= LAST_EPOCH
    }

    /// Carries on under another id, so that epochs never wrap.
    pub fn rename(&mut self, start: Stamp) {
        self.stamp = start;
        self.learned_at = start;
        self.clock.set(start);
    }

    /// A thread fence.
    #[inline(always)]
    pub fn fence(&mut self, order: Order) {
        if order.load().acquires() && std::mem::take(&mut self.has_unfenced_news) {
            self.clock.join(self.unfenced.groups());
            self.learned_at = self.stamp;
        }
        if order.store().releases() {
            let (stamp, clock) = self.fenced.get_or_insert_default();
            *stamp = self.stamp;
            // The thread's clock only rises, so a join is a copy that reuses the storage.
            clock.join(self.clock.groups());
            self.tick();
        }
    }

    /// Everything released to `from` happens before the thread's next step.
    #[inline(always)]
    pub fn acquire(&mut self, from: &Released) {
        if from.teach(&mut self.clock) {
            self.learned_at = self.stamp;
        }
    }

    /// Everything that the thread has done happens before later acquires of `into`.
    #[inline(always)]
    pub fn release(&mut self, into: &mut Released) {
        into.add(self.snapshot());
        self.tick();
    }

    /// Whether an atomic read can skip a [`Released`] with this summary.
    #[inline]
    pub fn has_observed(&self, summary: Stamp, order: LoadOrder) -> bool {
        self.clock.has_seen(summary) || !order.acquires() && self.unfenced.has_seen(summary)
    }

    /// Whether an atomic write would release anything, itself or through a fence.
    #[inline]
    pub fn publishes(&self, order: StoreOrder) -> bool {
        self.published_by(order).is_some()
    }

    #[inline(always)]
    pub(crate) fn observe(&mut self, from: &Released, order: LoadOrder) {
        if order.acquires() {
            self.acquire(from);
        } else if !self.clock.has_seen(from.summary()) {
            self.has_unfenced_news |= from.teach(&mut self.unfenced);
        }
    }

    #[inline(always)]
    pub(crate) fn published_by(&self, order: StoreOrder) -> Option<Snapshot<'_>> {
        if order.releases() {
            return Some(self.snapshot());
        }
        self.fenced.as_ref().map(|(stamp, clock)| Snapshot {
            stamp: *stamp,
            clock,
            learned_at: *stamp,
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
            stamp: self.stamp,
            clock: &self.clock,
            learned_at: self.learned_at,
        }
    }

    #[inline(always)]
    fn tick(&mut self) {
        self.stamp = self.stamp.next();
        self.clock.renew(self.stamp);
    }
}
