//! The single total order of `seq_cst` operations and fences (C++20 [atomics.order]).
//!
//! If A is coherence-ordered before B, the order must put A, or any `seq_cst` fence that happens
//! before A, ahead of B, or of any `seq_cst` fence that B happens before. Operations take their place
//! in it as they run, so only a stale load can break that rule, as an A whose B has already run.

use std::collections::VecDeque;

use crate::time::Epoch;
use crate::{LoadOrder, StoreOrder, ThreadClocks, VectorClock};

/// How many fences are told apart. Every thread is taken to come after the older ones, which can
/// only keep a load from being stale.
const KEPT_FENCES: usize = 64;

/// A place in the order in which operations ran.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment(u64);

#[derive(Clone, Debug, Default)]
struct Fence {
    epoch: Epoch,
    moment: Moment,
    /// All that happens before this fence or an earlier one.
    past: VectorClock,
}

/// The order of operations on all locations.
#[derive(Clone, Debug, Default)]
pub struct Timeline {
    now: Moment,
    settled: Moment,
    /// Latest first.
    fences: VecDeque<Fence>,
    forgotten: Fence,
}

/// What comes before a load in the total order, or before the last fence that happens before it.
pub(super) struct Horizon<'a> {
    moment: Moment,
    past: &'a VectorClock,
}

impl Horizon<'_> {
    /// Whether a `seq_cst` operation comes before it.
    pub(super) fn is_after(&self, operation: Moment) -> bool {
        operation <= self.moment
    }

    /// Whether what was done at `epoch` happens before a fence that comes before it.
    pub(super) fn follows(&self, epoch: Epoch) -> bool {
        epoch.happens_before(self.past)
    }
}

impl Timeline {
    /// Follows the [`ThreadClocks::fence`] of a `seq_cst` fence.
    pub fn fence(&mut self, thread: &ThreadClocks) {
        let Some(fenced) = thread.published_by(StoreOrder::Relaxed) else {
            return;
        };
        let mut past = self.last_fence().past.clone();
        past.join(fenced.clock);
        let (epoch, moment) = (fenced.epoch, self.tick());
        self.fences.push_front(Fence {
            epoch,
            moment,
            past,
        });
        if self.fences.len() > KEPT_FENCES {
            self.forgotten = self.fences.pop_back().unwrap_or_default();
        }
    }

    /// Time passes, and every store so far reaches every thread: "within a reasonable amount of
    /// time" (C++20 [atomics.order]). This orders nothing.
    pub fn settle(&mut self) {
        self.settled = self.now;
    }

    pub(super) fn has_settled(&self, moment: Moment) -> bool {
        moment <= self.settled
    }

    pub(super) fn tick(&mut self) -> Moment {
        self.now.0 += 1;
        self.now
    }

    pub(super) fn horizon(&self, thread: &ThreadClocks, order: LoadOrder) -> Horizon<'_> {
        let (moment, fence) = if order == LoadOrder::SeqCst {
            (self.now, self.last_fence())
        } else {
            let is_before = |fence: &&Fence| fence.epoch.happens_before(thread.clock());
            let fence = self.fences.iter().find(is_before);
            let fence = fence.unwrap_or(&self.forgotten);
            (fence.moment, fence)
        };
        let past = &fence.past;
        Horizon { moment, past }
    }

    fn last_fence(&self) -> &Fence {
        self.fences.front().unwrap_or(&self.forgotten)
    }
}
