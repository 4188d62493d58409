//! A thread's start and end, and the reuse of its id.

use super::ThreadState;
use crate::fork_join::ForkJoinState;
use crate::ids::{IdPool, Lease};
use crate::sync_state::SyncState;
use crate::thread::ThreadClocks;
use crate::time::{Epoch, VectorClock};

impl<S: Copy + Default> ThreadState<S> {
    /// A thread that nothing is known to come before.
    pub fn new(lease: Lease, number: u64, has_lockset: bool) -> Self {
        Self {
            clocks: ThreadClocks::starting(lease.start, lease.invented.unwrap_or_default()),
            lockset: has_lockset.then(|| Box::new(ThreadClocks::new(lease.start))),
            ignore_sync_depth: 0,
            graph: Default::default(),
            has_spawned: false,
            number,
            held: Default::default(),
            last_unlocked: 0,
            known_chains: Default::default(),
            fork_join: ForkJoinState::new(lease.start),
            scope: None,
            next_scope: None,
        }
    }

    /// Creates a thread. `lease` was taken for this thread's [`clock`](Self::clock).
    pub fn spawn(&mut self, lease: Lease, number: u64) -> Self {
        let mut child = Self::new(lease, number, self.lockset.is_some());
        self.fork(&mut child);
        child
    }

    /// All that the thread has done comes before the next step of `child`, in every order
    /// (C++20 [thread.thread.constr]).
    pub fn fork(&mut self, child: &mut Self) {
        for (own, child) in self.each_order().zip(child.each_order()) {
            child.join(own);
            own.tick();
        }
        self.fork_join.fork(&mut child.fork_join);
        self.has_spawned = true;
        child.scope = self.next_scope.take();
    }

    /// All that `ended` did comes before the thread's next step, in every order
    /// (C++20 [thread.thread.member]).
    pub fn join(&mut self, ended: &Self) {
        self.clocks.join(&ended.clocks);
        if let (Some(own), Some(ended)) = (&mut self.lockset, &ended.lockset) {
            own.join(ended);
        }
        self.fork_join.join(&ended.fork_join);
    }

    /// All that `clock` covers comes before the thread's next step, in every order.
    pub fn join_clock(&mut self, clock: &VectorClock) {
        self.each_order().for_each(|own| own.join_clock(clock));
        self.fork_join.join_clock(clock);
    }

    /// Every other thread has stopped for good, as in the child of a fork, and comes before this
    /// one's next step.
    pub fn outlive_all(&mut self, ids: &mut IdPool) {
        self.join_clock(&ids.end_all_but(self.epoch().thread()));
    }

    /// Carries on under another id. `lease` was taken for the thread's [`clock`](Self::clock).
    pub fn reassign_tid(&mut self, lease: Lease) {
        if let Some(invented) = &lease.invented {
            self.clocks.join_clock(invented);
        }
        self.each_order()
            .for_each(|own| own.reassign_tid(lease.start));
        self.fork_join.reassign_tid(lease.start);
    }

    /// What to give [`mark_unjoined`](crate::lock_order::LockOrder::mark_unjoined) if the thread has
    /// ended and will never be joined. There is such an epoch if the thread has dependencies in the
    /// graph and only a join could order another thread after them.
    pub fn unjoined_epoch(&self) -> Option<Epoch> {
        let is_alone = !self.has_spawned && self.scope.is_none();
        (self.graph.has_epoch && is_alone).then(|| self.fork_join.epoch())
    }

    /// Whether the thread's last release can stand for a join when its id is reused. It cannot if
    /// an analysis with fewer edges than happens-before still has one of the thread's epochs.
    pub fn may_retire_early(&self) -> bool {
        self.lockset.is_none() && (!self.graph.has_epoch || self.unjoined_epoch().is_some())
    }

    /// Gives back the id of a thread that has ended. `has_left_nothing` says that no access or
    /// allocation that it made after its last release is still remembered.
    pub fn retire(&self, ids: &mut IdPool, has_left_nothing: bool) {
        // A lock that orders nothing advances only the lockset analysis, which may so be ahead.
        let lockset = self.lockset.as_ref().map(|clocks| clocks.epoch());
        let last = self.epoch().max(lockset.unwrap_or_default());
        let is_idle = has_left_nothing && self.may_retire_early();
        ids.retire_after(&self.clocks, is_idle, last.timestamp());
    }

    /// The next thread that this one starts belongs to the Rust scope whose `count` of running
    /// threads lies at `address`.
    pub fn spawn_next_in_scope<X: Default>(&mut self, address: usize, count: &mut SyncState<S, X>) {
        count.never_skip();
        self.next_scope = Some(address);
    }

    /// The address of the count of the thread's scope, if it has one.
    #[inline]
    pub fn scope(&self) -> Option<usize> {
        self.scope
    }

    /// Follows each change of a scoped thread's fork/join clock. Such a thread may end without a
    /// step of its own on the count, so it keeps the count up to date all along.
    pub fn update_scope<X: Default>(&self, count: &mut SyncState<S, X>) {
        self.fork_join.join_into(&mut count.extras().scoped_threads);
    }

    /// The thread waits for the end of a scope, and takes no lock until then. For lock order that
    /// is a join of the scope's threads.
    pub fn join_scope<X: Default>(&mut self, count: &mut SyncState<S, X>) {
        self.fork_join.join_clock(&count.extras().scoped_threads);
    }
}
