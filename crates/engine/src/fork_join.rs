//! A thread's place in the order that thread starts and joins alone make. The lock-order graph uses
//! it to dismiss a cycle between threads that cannot overlap.

use std::sync::Arc;

use crate::lock_order::ForkJoinClock;
use crate::time::{Epoch, VectorClock};

/// One thread's fork/join clock.
#[derive(Debug)]
pub(crate) struct ForkJoinState {
    epoch: Epoch,
    /// The clock without the thread's own entry. Most threads never need that entry, which would
    /// make the clock as long as their id is high.
    before: VectorClock,
    /// The whole clock as the graph shares it, if that has been needed since it changed.
    shared: Option<ForkJoinClock>,
}

impl ForkJoinState {
    pub(crate) fn new(start: Epoch) -> Self {
        Self {
            epoch: start,
            before: VectorClock::new(),
            shared: None,
        }
    }

    #[inline(always)]
    pub(crate) fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Adds the whole clock to `clock`.
    pub(crate) fn join_into(&self, clock: &mut VectorClock) {
        clock.join(&self.before);
        clock.join_epoch(self.epoch);
    }

    pub(crate) fn join_clock(&mut self, clock: &VectorClock) {
        self.shared = None;
        self.before.join(clock);
    }

    pub(crate) fn join(&mut self, other: &Self) {
        self.shared = None;
        other.join_into(&mut self.before);
    }

    pub(crate) fn fork(&mut self, child: &mut Self) {
        child.join(self);
        (self.epoch, self.shared) = (self.epoch.next(), None);
    }

    pub(crate) fn reassign_tid(&mut self, start: Epoch) {
        self.before.join_epoch(self.epoch);
        (self.epoch, self.shared) = (start, None);
    }

    pub(crate) fn shared(&mut self) -> &ForkJoinClock {
        let shared = self.shared.take().unwrap_or_else(|| {
            let mut clock = VectorClock::new();
            self.join_into(&mut clock);
            ForkJoinClock {
                epoch: self.epoch,
                clock: Arc::new(clock),
            }
        });
        self.shared.insert(shared)
    }
}
