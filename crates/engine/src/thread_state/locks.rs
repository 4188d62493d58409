//! Taking and giving up locks.
//!
//! The passing of a lock orders nothing for the lockset analysis, unless the lock is a *monitor*:
//! one that has been used with a condition variable or lies inside a channel. Whether a hand-over
//! through a monitor needs a signal depends on timing alone, so it orders as a signal would.

use super::{GraphUse, ThreadState};
use crate::fork_join::ForkJoinState;
use crate::held_locks::{HeldLocks, LockId};
use crate::lock::LockMode;
use crate::lock_order::{Found, LockOrder, Precedence};
use crate::lock_state::{Held, Holder, LockKind, LockRequest, LockSite, Misuse, MisuseKind};
use crate::order::{LoadOrder, StoreOrder};
use crate::sync_state::SyncState;

/// A lock that a thread has taken, and has yet to [`hold`](ThreadState::hold).
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Acquired<S> {
    /// The entry for the thread's list.
    pub held: Held<S>,
    /// Whether the thread could have waited for good. It cannot for a lock that it has already.
    pub waits: bool,
    /// That of the request.
    pub precedence: Precedence,
    /// Whether the lock's past holders were ordered before the thread.
    pub orders: bool,
    /// Whether the lock seemed to be held, so that some thread lists a hold that is now revoked.
    pub revokes: bool,
    /// Whether the lock got its id from this request.
    pub is_first: bool,
}

/// A lock that a thread has given up.
#[derive(Clone, Copy, Debug)]
pub struct Unlocked<S> {
    /// The entry that has left the thread's list.
    pub held: Held<S>,
    /// Whether the thread was ordered before the lock's next holder.
    pub orders: bool,
}

/// A wait for a lock, under a chain of held locks that the thread has not lately given the graph.
pub struct Dependency<'a, S> {
    fork_join: &'a mut ForkJoinState,
    held: &'a mut HeldLocks<LockSite<S>>,
    graph_use: &'a mut GraphUse,
    wanted: Held<S>,
    precedence: Precedence,
}

impl<S: Copy + Ord> Dependency<'_, S> {
    /// Adds it to the lock-order graph, and gives the cycles that it closes.
    #[cold]
    pub fn add_to(self, graph: &mut LockOrder<LockSite<S>>) -> Found<LockSite<S>> {
        (self.graph_use.has_held_locks, self.graph_use.has_epoch) = (true, true);
        let party = self.fork_join.shared();
        graph.add_wait(party, self.held, self.wanted, self.precedence)
    }
}

impl<S: Copy + Default> ThreadState<S> {
    /// The index in [`held`](Self::held) of a hold of the lock at `address`.
    #[inline(always)]
    pub fn index_of(&self, address: usize) -> Option<usize> {
        self.held.position(|held| held.site.address == address)
    }

    /// The thread has taken a lock, and lists no revoked hold. This is the half that needs the
    /// lock's state, and [`hold`](Self::hold) is the other. `new_id` names a lock on its first use.
    #[inline(always)]
    pub fn lock<X: Default>(
        &mut self,
        sync: &mut SyncState<S, X>,
        site: LockSite<S>,
        request: LockRequest,
        new_id: impl FnOnce() -> LockId,
    ) -> Acquired<S> {
        let (mode, is_first) = (request.mode, sync.lock.is_new());
        let lock = sync.lock.id_or_insert_with(new_id);
        let held = Held { lock, mode, site };
        let is_recursive = sync.lock.is_held()
            && request.kind != LockKind::Rust
            && !(mode == LockMode::Shared && sync.lock.is_shared())
            && self.held.position(|own| own.excludes(&held)).is_some();
        let orders = request.kind != LockKind::Rust && !self.ignores_sync();
        if orders && !(is_recursive && self.is_inside_traced(request.kind, lock)) {
            sync.lock_clocks().lock(&mut self.clocks, mode);
        }
        let revokes = sync.lock.add_hold(self.holder(&held), request);
        if self.lockset.is_some() {
            self.enter_monitor(sync);
        }
        Acquired {
            held,
            waits: request.waits && !is_recursive,
            precedence: request.precedence,
            orders,
            revokes,
            is_first,
        }
    }

    /// Adds a lock to the end of the thread's list. If the lock-order graph must hear of that, this
    /// calls `on_new` first and gives its result.
    #[inline(always)]
    pub fn hold<R>(
        &mut self,
        acquired: Acquired<S>,
        on_new: impl FnOnce(Dependency<'_, S>) -> R,
    ) -> Option<R> {
        let mut result = None;
        if acquired.waits
            && let Some(dependency) = self.wait_for(acquired.held, acquired.precedence)
        {
            std::hint::cold_path();
            result = Some(on_new(dependency));
        }
        self.held.push(acquired.held);
        result
    }

    /// All that the thread holds comes before `wanted`. `None` if the graph need not hear of that.
    #[inline(always)]
    pub fn wait_for(
        &mut self,
        wanted: Held<S>,
        precedence: Precedence,
    ) -> Option<Dependency<'_, S>> {
        let epoch = self.fork_join.epoch();
        let is_new = (self.known_chains).insert(epoch, &self.held, &wanted, precedence);
        is_new.then_some(Dependency {
            fork_join: &mut self.fork_join,
            held: &mut self.held,
            graph_use: &mut self.graph,
            wanted,
            precedence,
        })
    }

    /// Gives up the hold at `index`, whose lock has the state `sync`. If the thread `hands_over`,
    /// what it has done happens before the lock's next holder.
    ///
    /// The inner unlock of a recursive lock hands over too, unless the lock is traced: it may be
    /// the last one, if an earlier unlock went unseen.
    ///
    /// # Panics
    ///
    /// If there is no hold at `index`.
    #[inline(always)]
    pub fn unlock<X: Default>(
        &mut self,
        index: usize,
        sync: &mut SyncState<S, X>,
        hands_over: bool,
    ) -> Unlocked<S> {
        let held = self.held.remove(index).expect("the index is a hold's");
        sync.lock.remove_hold(self.graph.has_held_locks);
        self.graph.has_held_locks &= !self.held.is_empty();
        self.last_unlocked = held.site.address;
        let orders = self.release_lock(sync, held.mode, hands_over);
        Unlocked { held, orders }
    }

    /// Unlocks a lock that the thread does not list, which revokes a hold if there is one. Tells
    /// whether the thread was ordered before the lock's next holder.
    pub fn unlock_for_another<X: Default>(
        &mut self,
        sync: &mut SyncState<S, X>,
        mode: LockMode,
    ) -> bool {
        // The caller chooses which of a traced lock's overlapping holds to revoke.
        if sync.lock.kind() != LockKind::Traced {
            sync.lock.remove_hold(true);
        }
        self.release_lock(sync, mode, true)
    }

    #[inline(always)]
    fn release_lock<X: Default>(
        &mut self,
        sync: &mut SyncState<S, X>,
        mode: LockMode,
        hands_over: bool,
    ) -> bool {
        let orders = hands_over && !self.ignores_sync();
        let is_inner = sync.lock.is_held()
            && mode == LockMode::Exclusive
            && self.is_inside_traced(sync.lock.kind(), sync.lock.id());
        if orders && is_inner {
            self.clocks.tick();
        } else if orders {
            sync.lock_clocks().unlock(&mut self.clocks, mode);
        }
        if self.lockset.is_some() {
            self.leave_monitor(sync);
        }
        orders
    }

    /// Whether the thread has a traced lock to itself. The research formats count only the
    /// outermost of its acquisitions.
    #[inline(always)]
    fn is_inside_traced(&self, kind: LockKind, lock: LockId) -> bool {
        let is_outer = |own: &Held<S>| own.lock == lock && own.mode == LockMode::Exclusive;
        kind == LockKind::Traced && self.held.position(is_outer).is_some()
    }

    /// The thread ends, and still has the hold at `index`.
    pub fn abandon<X: Default>(
        &mut self,
        index: usize,
        sync: &mut SyncState<S, X>,
    ) -> (Unlocked<S>, Option<Misuse<S>>) {
        let kind = sync.lock.kind();
        let hands_over = matches!(kind, LockKind::Posix | LockKind::Robust);
        let unlocked = self.unlock(index, sync, hands_over);
        let misuse = self.misuse_of(MisuseKind::EndedHolding, &unlocked.held);
        (unlocked, (kind == LockKind::Posix).then_some(misuse))
    }

    /// Takes the hold at `index` off the list, since its lock has ended or no longer
    /// [`backs`](crate::LockState::backs) it.
    pub fn revoke(&mut self, index: usize) -> Option<Held<S>> {
        self.held.remove(index)
    }

    /// Keeps the hold at `index` in another mode, which moves it to the end of the list. An upgrade
    /// may still have to wait for readers, so the lock counts it as one of them.
    pub fn convert<X>(
        &mut self,
        index: usize,
        sync: Option<&mut SyncState<S, X>>,
        mode: LockMode,
    ) -> Option<Held<S>> {
        let held = Held {
            mode,
            ..self.held.remove(index)?
        };
        if let Some(sync) = sync {
            sync.lock.share();
        }
        self.held.push(held);
        Some(held)
    }

    /// The lock goes with a condition variable, or lies inside a channel.
    pub fn make_monitor<X: Default>(&mut self, sync: &mut SyncState<S, X>) {
        if self.lockset.is_some() && !std::mem::replace(&mut sync.extras().is_monitor, true) {
            // The thread took the lock before it was known to order anything.
            self.enter_monitor(sync);
        }
    }

    /// The address of the mutex that goes with a condition which the thread signals: the lock that
    /// it took last, or else the one that it gave up last.
    pub fn signalled_mutex(&self) -> usize {
        (self.held.last()).map_or(self.last_unlocked, |held| held.site.address)
    }

    /// The address of the lock that the thread gave up last, or 0.
    #[doc(hidden)]
    pub fn last_unlocked(&self) -> usize {
        self.last_unlocked
    }

    #[inline(never)]
    fn enter_monitor<X: Default>(&mut self, sync: &mut SyncState<S, X>) {
        let extras = sync.extras();
        if let Some(clocks) = self.lockset.as_deref_mut().filter(|_| extras.is_monitor) {
            extras.lockset.load(clocks, LoadOrder::Acquire);
        }
    }

    /// The first signal may come after this, so it does not ask whether the lock is a monitor.
    #[inline(never)]
    fn leave_monitor<X: Default>(&mut self, sync: &mut SyncState<S, X>) {
        if let Some(clocks) = &mut self.lockset {
            sync.extras().lockset.modify(clocks, StoreOrder::Release);
            // Only here can this order outrun happens-before, which alone is asked for timestamps.
            if clocks.is_out_of_timestamps() {
                self.clocks.use_up_timestamps();
            }
        }
    }

    #[inline(always)]
    fn holder(&self, held: &Held<S>) -> Holder<S> {
        Holder {
            thread: self.number,
            stack: held.site.stack,
        }
    }

    /// A misuse that goes against the thread's own hold.
    pub fn misuse_of(&self, kind: MisuseKind, held: &Held<S>) -> Misuse<S> {
        let holder = Some(self.holder(held));
        Misuse { kind, holder }
    }

    /// The thread has given up `held` with a Rust unlock for `mode`. A failed upgrade is listed as
    /// an exclusive hold, so only the exclusive unlock of a shared hold is certain to be wrong.
    #[inline]
    pub fn check_unlock_mode(&self, held: &Held<S>, mode: Option<LockMode>) -> Option<Misuse<S>> {
        ((held.mode, mode) == (LockMode::Shared, Some(LockMode::Exclusive)))
            .then(|| self.misuse_of(MisuseKind::WrongUnlockMode, held))
    }
}
