//! Atomics, fences and barriers, which move happens-before and the lockset order alike.

use super::ThreadState;
use crate::atomic::Atomic;
use crate::order::{LoadOrder, Order, StoreOrder};
use crate::sync_clock::SyncClock;
use crate::sync_state::{Releases, SyncState};
use crate::thread::ThreadClocks;

/// What an operation does to the clock of its atomic. A read-modify-write is a load, its memory
/// access, and then a modification.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AtomicStep {
    /// See [`Atomic::load`].
    Load(LoadOrder),
    /// See [`Atomic::store`].
    Store(StoreOrder),
    /// See [`Atomic::modify`].
    Modify(StoreOrder),
}

impl AtomicStep {
    /// Everything released to the address comes first, as in a wait on a semaphore.
    pub const ACQUIRE: Self = Self::Load(LoadOrder::Acquire);
    /// Adds to what has been released to the address, as in a post to a semaphore.
    pub const RELEASE: Self = Self::Modify(StoreOrder::Release);

    #[inline(always)]
    fn apply(self, atomic: &mut Atomic, clocks: &mut ThreadClocks) {
        match self {
            Self::Load(order) => atomic.load(clocks, order),
            Self::Store(order) => atomic.store(clocks, order),
            Self::Modify(order) => atomic.modify(clocks, order),
        }
    }
}

/// What the parties to one phase of a barrier have released.
#[derive(Clone, Debug, Default)]
pub struct BarrierPhase {
    happens_before: SyncClock,
    lockset: SyncClock,
}

impl<S: Copy + Default> ThreadState<S> {
    /// Takes a step on an atomic. One that `passes_lock` is part of a lock's implementation, and
    /// orders nothing for the lockset analysis. Gives the step as it was taken, unless it was ignored.
    #[inline(always)]
    pub fn step<X: Default>(
        &mut self,
        sync: &mut SyncState<S, X>,
        step: AtomicStep,
        passes_lock: bool,
    ) -> Option<AtomicStep> {
        if self.ignores_sync() {
            return None;
        }
        let step = self.step_plainly(sync, step);
        if let Some(clocks) = self.lockset.as_deref_mut().filter(|_| !passes_lock) {
            std::hint::cold_path();
            step.apply(&mut sync.extras().lockset, clocks);
        }
        Some(step)
    }

    /// Whether a step moves happens-before and nothing else.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        !self.ignores_sync() && self.lockset.is_none()
    }

    /// Takes a [`step`](Self::step) for a thread that [`is_plain`](Self::is_plain).
    #[inline(always)]
    pub fn step_plainly<X: Default>(
        &mut self,
        sync: &mut SyncState<S, X>,
        step: AtomicStep,
    ) -> AtomicStep {
        let step = match step {
            AtomicStep::Store(order) if sync.keeps_releases() => AtomicStep::Modify(order),
            step => step,
        };
        step.apply(sync.atomic_clock(), &mut self.clocks);
        step
    }

    /// A load that reads an older store, which had `released` this.
    pub fn load_stale(&mut self, released: &Releases, order: LoadOrder, passes_lock: bool) {
        if self.ignores_sync() {
            return;
        }
        released.happens_before.load(&mut self.clocks, order);
        if let Some(clocks) = self.lockset.as_deref_mut().filter(|_| !passes_lock) {
            released.lockset.load(clocks, order);
        }
    }

    /// Starts a new epoch, and releases nothing. An access after one that has raced is then checked by
    /// itself, and is not taken for a repeat.
    pub fn start_epoch(&mut self) {
        self.clocks.tick();
    }

    /// A thread fence. False if it was ignored.
    #[inline(always)]
    pub fn fence(&mut self, order: Order) -> bool {
        if self.ignores_sync() {
            return false;
        }
        self.clocks.fence(order);
        if let Some(clocks) = &mut self.lockset {
            std::hint::cold_path();
            clocks.fence(order);
        }
        true
    }

    /// Arrives at a barrier. The last party gets the phase, with which each must
    /// [`leave`](Self::leave). A thread that ignores synchronisation is still a party.
    pub fn arrive<X: Default>(&mut self, sync: &mut SyncState<S, X>) -> Option<BarrierPhase> {
        let (barrier, orders) = (sync.extras().barrier.as_mut()?, !self.ignores_sync());
        let lockset = (barrier.lockset).count(self.lockset.as_deref_mut().filter(|_| orders));
        let happens_before = (barrier.happens_before).count(orders.then_some(&mut self.clocks));
        Some(BarrierPhase {
            happens_before: happens_before?,
            lockset: lockset?,
        })
    }

    /// Leaves a barrier, after all that the parties to `phase` did before they arrived.
    pub fn leave(&mut self, phase: &BarrierPhase) {
        if !self.ignores_sync() {
            let released = [&phase.happens_before, &phase.lockset];
            (self.each_order().zip(released)).for_each(|(own, released)| own.acquire(released));
        }
    }
}
