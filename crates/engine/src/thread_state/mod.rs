//! A thread's clocks and held locks, with one method for each event.
//!
//! A thread has a place in three orders:
//!
//! | Order | Its edges | Used for |
//! |---|---|---|
//! | happens-before | all synchronisation | data races |
//! | lockset | all but the passing of a lock | [`lockset`](crate::lockset) violations |
//! | fork/join | thread starts and joins | [`lock_order`](crate::lock_order) inversions |
//!
//! A method that releases advances the thread's epoch. The caller then asks
//! [`is_out_of_timestamps`](ThreadState::is_out_of_timestamps).

mod life;
mod locks;
mod sync;
#[cfg(test)]
mod tests;

pub use locks::{Acquired, Dependency, Unlocked};
pub use sync::{AtomicStep, BarrierPhase};

use crate::fork_join::ForkJoinState;
use crate::held_locks::HeldLocks;
use crate::lock_order::KnownChains;
use crate::lock_state::LockSite;
use crate::thread::ThreadClocks;
use crate::time::{Epoch, VectorClock};

/// What the rules know of one thread. `S` identifies a stack.
#[derive(Debug)]
#[repr(C)]
pub struct ThreadState<S> {
    clocks: ThreadClocks,
    /// Its clocks in the order of the lockset analysis, if that is on.
    lockset: Option<Box<ThreadClocks>>,
    /// How many regions are open in which the thread's synchronisation orders nothing.
    pub ignore_sync_depth: u32,
    graph: GraphUse,
    has_spawned: bool,
    number: u64,
    held: HeldLocks<LockSite<S>>,
    /// The address of the lock that it gave up last.
    last_unlocked: usize,
    known_chains: KnownChains,
    fork_join: ForkJoinState,
    /// The address of the count of the Rust scope that it belongs to.
    scope: Option<usize>,
    /// The scope that the next thread it starts will belong to.
    next_scope: Option<usize>,
}

/// What a thread has given the lock-order graph.
#[derive(Debug, Default)]
struct GraphUse {
    /// A lock that it holds now may be in the graph.
    has_held_locks: bool,
    /// The graph has had a dependency with one of its epochs.
    has_epoch: bool,
}

impl<S> ThreadState<S> {
    /// The number by which the caller knows the thread. Unlike its id, no other thread ever has it.
    #[inline(always)]
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The thread's id and present timestamp.
    #[inline(always)]
    pub fn epoch(&self) -> Epoch {
        self.clocks.epoch()
    }

    /// What happens before the thread's next step.
    #[inline(always)]
    pub fn clock(&self) -> &VectorClock {
        self.clocks.clock()
    }

    /// Its clocks for happens-before.
    #[inline(always)]
    pub fn clocks(&self) -> &ThreadClocks {
        &self.clocks
    }

    /// Its clocks for the lockset analysis, if that is on.
    #[inline(always)]
    pub fn lockset_clocks(&self) -> Option<&ThreadClocks> {
        self.lockset.as_deref()
    }

    /// Its clocks for happens-before and then those for the lockset analysis, for an event that
    /// moves both alike and has no method here.
    pub fn each_order(&mut self) -> impl Iterator<Item = &mut ThreadClocks> {
        std::iter::once(&mut self.clocks).chain(self.lockset.as_deref_mut())
    }

    /// The locks that it holds.
    #[inline(always)]
    pub fn held(&self) -> &HeldLocks<LockSite<S>> {
        &self.held
    }

    /// Whether it must [`reassign_tid`](Self::reassign_tid) before its next release.
    #[inline(always)]
    pub fn is_out_of_timestamps(&self) -> bool {
        self.clocks.is_out_of_timestamps()
    }

    /// Whether its atomics, fences, locks and barriers order nothing at present. Thread starts and
    /// joins always order.
    #[inline(always)]
    pub fn ignores_sync(&self) -> bool {
        self.ignore_sync_depth != 0
    }
}
