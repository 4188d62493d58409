//! Lock-order inversions: deadlocks that another schedule of the same acquisitions would have.
//!
//! A *dependency* is a thread that waits for a lock while it holds others. A cycle of them, each
//! wanting a lock that the next holds, is *feasible* if the threads can all be at those points at
//! once: no two are the same thread or ordered by thread start and join, and no two hold a common
//! gate lock (Bensalem and Havelund, "Dynamic Deadlock Analysis of Multi-threaded Programs", 2005).
//!
//! Ordering by anything else, such as a flag or a barrier, is not considered, so such a cycle is
//! reported. Each new dependency gives its cycles of two, or else one longer cycle.
//!
//! Time and memory are in proportion to the number of distinct dependencies. One that is far from
//! any cycle is dismissed by a short look around it. If that is not enough it waits for the next
//! pass over the whole graph, and those come ever more rarely as the graph grows.

mod chains;
mod search;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::held_locks::{HeldLock, HeldLocks, LockId};
use crate::lock::LockMode;
use crate::time::{Epoch, VectorClock};
use chains::{Chains, NodeId, ROOT, Witness};
use search::Search;

/// The steps that searches may take: this many at first and at most, and more for each dependency.
const MOST_CREDIT: usize = 4_000_000;
const CREDIT_PER_DEPENDENCY: usize = 1000;

/// Which cycles are reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cycles {
    /// Those that could happen.
    Feasible,
    /// All, whichever threads made them and under whichever gate.
    Strict,
}

/// A thread at some point, by clocks that only thread start and join move.
#[derive(Clone, Debug)]
pub struct ForkJoinClock {
    /// The point.
    pub epoch: Epoch,
    /// What comes before it.
    pub clock: Arc<VectorClock>,
}

impl ForkJoinClock {
    /// `unjoined` are the points of threads that nothing comes after, though their ids have gone on.
    fn may_overlap(&self, other: &Self, unjoined: &FxHashSet<Epoch>) -> bool {
        let precedes = |first: &Self, second: &Self| match unjoined.contains(&first.epoch) {
            true => first.epoch == second.epoch,
            false => first.epoch.happens_before(&second.clock),
        };
        !precedes(self, other) && !precedes(other, self)
    }
}

/// The former shape of [`ForkJoinClock`].
#[deprecated(note = "use `ForkJoinClock`")]
#[derive(Clone, Debug)]
pub struct Party {
    /// The thread and its timestamp.
    pub stamp: Epoch,
    /// What comes before that.
    pub clock: Arc<VectorClock>,
}

/// One step of a cycle. The next step holds `wanted`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Edge<S> {
    pub party: Epoch,
    pub held: HeldLock<S>,
    pub wanted: HeldLock<S>,
}

/// What a search has found.
#[derive(Debug)]
pub struct Found<S> {
    /// The cycles.
    pub cycles: Vec<Vec<Edge<S>>>,
    /// Whether it stopped early, or lacked a dependency that was dropped, so there may be more.
    pub cut_short: bool,
}

impl<S> Default for Found<S> {
    fn default() -> Self {
        Self {
            cycles: Vec::new(),
            cut_short: false,
        }
    }
}

/// Who goes first when a read lock is wanted while a writer waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precedence {
    /// The reader, as by default in glibc. Also for mutexes.
    Readers,
    /// The writer, as in Rust. Then one reader can wait for another.
    Writers,
}

impl LockId {
    /// A lock that waiting writers hold and readers must pass, which is what their precedence is.
    fn queue(self) -> Self {
        Self(self.0 | 1 << 62)
    }
}

/// The dependencies that one thread has lately given the graph.
#[derive(Debug, Default)]
pub struct KnownChains(FxHashSet<u64>);

impl KnownChains {
    /// With this many, it starts afresh.
    const MOST: usize = 100_000;

    /// Whether the graph must be told that the thread, at `party`, has waited for `wanted`.
    #[inline]
    pub fn insert<S: Copy>(
        &mut self,
        party: Epoch,
        holds: &HeldLocks<S>,
        wanted: &HeldLock<S>,
        precedence: Precedence,
    ) -> bool {
        let queues = precedence == Precedence::Writers && wanted.mode == LockMode::Exclusive;
        if holds.is_empty() && !queues {
            return false;
        }
        let digest = holds.digest() ^ wanted.digest().rotate_left(21) ^ party.to_bits();
        !self.0.contains(&digest) && self.insert_new(digest)
    }

    #[cold]
    fn insert_new(&mut self, digest: u64) -> bool {
        if self.0.len() >= Self::MOST {
            self.0.clear();
        }
        self.0.insert(digest)
    }
}

/// Every dependency between the locks that exist.
pub struct LockOrder<S> {
    cycles: Cycles,
    chains: Chains<S>,
    /// Counts dependencies.
    now: u64,
    /// Dependencies that wait for a pass over the whole graph.
    deferred: Vec<(NodeId, Witness)>,
    /// The locks that have ended meanwhile, and when.
    ended: FxHashMap<LockId, u64>,
    /// See [`mark_unjoined`](Self::mark_unjoined). Those without a dependency go when there are
    /// `most_unjoined`.
    unjoined: FxHashSet<Epoch>,
    most_unjoined: usize,
    credit: usize,
    /// How many edges the look around a dependency may follow.
    look: usize,
}

impl<S: Copy + Ord> LockOrder<S> {
    /// An empty graph.
    pub fn new(cycles: Cycles) -> Self {
        Self {
            cycles,
            chains: Chains::default(),
            now: 0,
            deferred: Vec::new(),
            ended: FxHashMap::default(),
            unjoined: FxHashSet::default(),
            most_unjoined: 0,
            credit: MOST_CREDIT,
            look: 256,
        }
    }

    /// A thread that has `holds` has taken `wanted`, in a way that would have waited for good. A
    /// try-lock, a timed lock and a recursive one are not passed here.
    pub fn add_wait(
        &mut self,
        party: &ForkJoinClock,
        holds: &mut HeldLocks<S>,
        wanted: HeldLock<S>,
        precedence: Precedence,
    ) -> Found<S> {
        let mut found = Found::default();
        let mut parent = self.chains.node_of(holds);
        if precedence == Precedence::Writers {
            let queue = HeldLock {
                lock: wanted.lock.queue(),
                ..wanted
            };
            match wanted.mode {
                LockMode::Exclusive => parent = self.chains.child(parent, queue),
                LockMode::Shared => self.depend(party, parent, queue, &mut found),
            }
        }
        // Nobody can hold for writing what this thread holds for reading.
        let is_reread = wanted.mode == LockMode::Shared
            && holds.position(|hold| hold.lock == wanted.lock).is_some();
        if !is_reread {
            self.depend(party, parent, wanted, &mut found);
        }
        self.catch_up_if_due(&mut found);
        found
    }

    /// The lock has been destroyed, freed or overwritten.
    pub fn end(&mut self, lock: LockId) -> Found<S> {
        let mut found = Found::default();
        for lock in [lock, lock.queue()] {
            if self.deferred.is_empty() {
                self.chains.remove(lock);
            } else {
                self.ended.insert(lock, self.now);
            }
        }
        self.catch_up_if_due(&mut found);
        found
    }

    /// The thread at `party` has ended, has started no thread, and will never be joined. A later
    /// thread may then have its id without counting as coming after it.
    pub fn mark_unjoined(&mut self, party: Epoch) {
        if self.unjoined.len() >= self.most_unjoined {
            let deferred = self.deferred.iter().map(|(_, witness)| witness);
            let mut witnesses = 0;
            self.unjoined = (self.chains.witnesses().chain(deferred))
                .inspect(|_| witnesses += 1)
                .map(|witness| witness.party.epoch)
                .filter(|epoch| self.unjoined.contains(epoch))
                .collect();
            self.most_unjoined = self.unjoined.len() + self.chains.len() + witnesses;
        }
        self.unjoined.insert(party);
    }

    /// Searches from every dependency that is still waiting for that. Call it before the end.
    pub fn finish(&mut self) -> Found<S> {
        let mut found = Found::default();
        self.catch_up(&mut found);
        found
    }

    fn depend(
        &mut self,
        party: &ForkJoinClock,
        parent: NodeId,
        wanted: HeldLock<S>,
        found: &mut Found<S>,
    ) {
        if parent == ROOT {
            return;
        }
        let node = self.chains.child(parent, wanted);
        let witness = Witness {
            party: party.clone(),
            time: self.now + 1,
        };
        if !self.chains.add_witness(node, witness.clone()) {
            return;
        }
        self.now += 1;
        self.credit = (self.credit + CREDIT_PER_DEPENDENCY).min(MOST_CREDIT);
        let nearby = self
            .deferred
            .is_empty()
            .then(|| self.chains.look_around(node, self.look))
            .flatten();
        match nearby {
            Some(locks) if locks.is_empty() => {}
            Some(locks) => self.search(node, &witness, &|lock| locks.contains(&lock), found),
            None => self.deferred.push((node, witness)),
        }
    }

    fn catch_up_if_due(&mut self, found: &mut Found<S>) {
        if 2 * (self.deferred.len() + self.ended.len()) >= self.chains.len() {
            self.catch_up(found);
        }
    }

    fn catch_up(&mut self, found: &mut Found<S>) {
        if self.deferred.is_empty() {
            return;
        }
        let components = self.chains.components();
        for (node, witness) in std::mem::take(&mut self.deferred) {
            let [held, wanted] = self
                .chains
                .last_step(node)
                .map(|lock| components.get(&lock));
            if held.is_some() && held == wanted {
                self.search(node, &witness, &|lock| components.get(&lock) == held, found);
            }
        }
        for lock in std::mem::take(&mut self.ended).into_keys() {
            self.chains.remove(lock);
        }
    }

    fn search(
        &mut self,
        node: NodeId,
        witness: &Witness,
        is_near: &dyn Fn(LockId) -> bool,
        found: &mut Found<S>,
    ) {
        let search = Search {
            chains: &self.chains,
            cycles: self.cycles,
            time: witness.time,
            ended: &self.ended,
            unjoined: &self.unjoined,
            is_near,
            credit: &mut self.credit,
            found,
        };
        search.run(node, witness);
    }
}
