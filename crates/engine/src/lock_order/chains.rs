//! The sequences of locks that threads have held, as a tree.
//!
//! A node is a hold, and its ancestors are what was held when it was taken. So an acquisition adds
//! one node however many locks are held. Read as edges between locks, from parent to child, the
//! tree has a cycle wherever the dependencies do.

use std::collections::{BTreeMap, BTreeSet};

use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::ForkJoinClock;
use crate::held_locks::{HeldLock, HeldLocks, LockId};

/// Never used twice.
pub(super) type NodeId = u64;

/// The parent of a hold that was taken with nothing held.
pub(super) const ROOT: NodeId = 0;

/// A node keeps this many witnesses, and past that only the latest of each thread id.
const WITNESSES: usize = 64;

/// Past this many, a new witness takes another thread's place.
const MOST_WITNESSES: usize = 1024;

/// A thread that waited for a node's lock.
#[derive(Clone, Debug)]
pub(super) struct Witness {
    pub party: ForkJoinClock,
    /// How many dependencies there had been.
    pub time: u64,
}

/// Which witnesses a node has not kept.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Dropped {
    Nothing,
    /// Some that come before one that it has.
    Predecessors,
    Strangers,
}

pub(super) struct Node<S> {
    pub parent: NodeId,
    pub hold: HeldLock<S>,
    children: BTreeMap<HeldLock<S>, NodeId>,
    /// In order of their epochs' threads, then timestamps.
    pub witnesses: SmallVec<[Witness; 1]>,
    pub dropped: Dropped,
}

pub(super) struct Chains<S> {
    nodes: FxHashMap<NodeId, Node<S>>,
    roots: BTreeMap<HeldLock<S>, NodeId>,
    by_lock: BTreeSet<(LockId, NodeId)>,
    last_id: NodeId,
}

impl<S> Default for Chains<S> {
    fn default() -> Self {
        Self {
            nodes: FxHashMap::default(),
            roots: BTreeMap::new(),
            by_lock: BTreeSet::new(),
            last_id: ROOT,
        }
    }
}

impl<S: Copy + Ord> Chains<S> {
    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn node(&self, id: NodeId) -> &Node<S> {
        &self.nodes[&id]
    }

    /// The nodes of one lock.
    pub(super) fn nodes_of(&self, lock: LockId) -> impl Iterator<Item = NodeId> {
        self.by_lock
            .range((lock, ROOT)..=(lock, NodeId::MAX))
            .map(|&(_, id)| id)
    }

    pub(super) fn children(&self, id: NodeId) -> impl Iterator<Item = (HeldLock<S>, NodeId)> {
        self.node(id)
            .children
            .iter()
            .map(|(&hold, &child)| (hold, child))
    }

    /// What was held when the node's lock was taken, innermost first.
    pub(super) fn held_at(&self, id: NodeId) -> impl Iterator<Item = HeldLock<S>> {
        let parent = |node: &Node<S>| self.nodes.get(&node.parent);
        std::iter::successors(parent(self.node(id)), move |node| parent(node)).map(|node| node.hold)
    }

    /// The locks of the node's parent, which is not the root, and of the node.
    pub(super) fn last_step(&self, id: NodeId) -> [LockId; 2] {
        [self.node(id).parent, id].map(|id| self.node(id).hold.lock)
    }

    fn children_mut(&mut self, id: NodeId) -> &mut BTreeMap<HeldLock<S>, NodeId> {
        self.nodes
            .get_mut(&id)
            .map_or(&mut self.roots, |node| &mut node.children)
    }

    pub(super) fn child(&mut self, parent: NodeId, hold: HeldLock<S>) -> NodeId {
        let fresh = self.last_id + 1;
        let id = *self.children_mut(parent).entry(hold).or_insert(fresh);
        if id == fresh {
            self.last_id = fresh;
            self.by_lock.insert((hold.lock, id));
            let (children, witnesses) = Default::default();
            self.nodes.insert(
                id,
                Node {
                    parent,
                    hold,
                    children,
                    witnesses,
                    dropped: Dropped::Nothing,
                },
            );
        }
        id
    }

    /// The node of a thread's last hold.
    pub(super) fn node_of(&mut self, holds: &mut HeldLocks<S>) -> NodeId {
        let mut nodes = std::mem::take(&mut holds.nodes);
        if nodes.last().is_some_and(|id| !self.nodes.contains_key(id)) {
            nodes.clear();
        }
        for &hold in holds.after(nodes.len()) {
            nodes.push(self.child(nodes.last().copied().unwrap_or(ROOT), hold));
        }
        holds.nodes = nodes;
        holds.nodes.last().copied().unwrap_or(ROOT)
    }

    pub(super) fn witnesses(&self) -> impl Iterator<Item = &Witness> {
        self.nodes.values().flat_map(|node| &node.witnesses)
    }

    /// Tells whether the witness is new.
    pub(super) fn add_witness(&mut self, id: NodeId, witness: Witness) -> bool {
        let Some(node) = self.nodes.get_mut(&id) else {
            return false;
        };
        let key = |witness: &Witness| {
            (
                witness.party.epoch.thread(),
                witness.party.epoch.timestamp(),
            )
        };
        let Err(index) = node.witnesses.binary_search_by_key(&key(&witness), key) else {
            return false;
        };
        let is_full = node.witnesses.len() >= WITNESSES;
        match node.witnesses[..index].last_mut() {
            Some(earlier) if is_full && key(earlier).0 == key(&witness).0 => {
                *earlier = witness;
                node.dropped = node.dropped.max(Dropped::Predecessors);
            }
            _ => node.witnesses.insert(index, witness),
        }
        if node.witnesses.len() > MOST_WITNESSES {
            node.witnesses.remove(if index == MOST_WITNESSES {
                index - 1
            } else {
                MOST_WITNESSES
            });
            node.dropped = Dropped::Strangers;
        }
        true
    }

    /// Takes a lock out of every chain. What was taken under it stays, under what was held before.
    pub(super) fn remove(&mut self, lock: LockId) {
        while let Some(id) = { self.nodes_of(lock).next() } {
            let Some(node) = self.detach(id) else { return };
            self.children_mut(node.parent).remove(&node.hold);
            let mut orphans: Vec<_> = node
                .children
                .into_values()
                .map(|child| (node.parent, child))
                .collect();
            while let Some((parent, orphan)) = orphans.pop() {
                self.adopt(parent, orphan, &mut orphans);
            }
        }
    }

    fn detach(&mut self, id: NodeId) -> Option<Node<S>> {
        let node = self.nodes.remove(&id)?;
        self.by_lock.remove(&(node.hold.lock, id));
        Some(node)
    }

    /// Moves `orphan` under `parent`, or merges it with its like there and orphans its children.
    fn adopt(&mut self, parent: NodeId, orphan: NodeId, orphans: &mut Vec<(NodeId, NodeId)>) {
        let hold = self.node(orphan).hold;
        let twin = *self.children_mut(parent).entry(hold).or_insert(orphan);
        if twin == orphan {
            self.nodes
                .entry(orphan)
                .and_modify(|node| node.parent = parent);
        } else if let Some(node) = self.detach(orphan) {
            self.nodes
                .entry(twin)
                .and_modify(|twin| twin.dropped = twin.dropped.max(node.dropped));
            node.witnesses
                .into_iter()
                .for_each(|witness| _ = self.add_witness(twin, witness));
            orphans.extend(node.children.into_values().map(|child| (twin, child)));
        }
    }

    /// A set of locks that holds every cycle through the node's last step, and is empty if there is
    /// none. `None` if that takes following more than `limit` edges either way.
    pub(super) fn look_around(&self, id: NodeId, limit: usize) -> Option<FxHashSet<LockId>> {
        let [held, wanted] = self.last_step(id);
        let after = |id: NodeId| self.children(id).map(|(hold, _)| hold.lock);
        let before = |id: NodeId| self.held_at(id).take(1).map(|hold| hold.lock);
        let through = |goal: LockId, locks: FxHashSet<LockId>| {
            if locks.contains(&goal) {
                locks
            } else {
                FxHashSet::default()
            }
        };
        [limit / 32, limit].into_iter().find_map(|limit| {
            let forwards = self
                .reach(wanted, limit, after)
                .map(|locks| through(held, locks));
            forwards.or_else(|| {
                self.reach(held, limit, before)
                    .map(|locks| through(wanted, locks))
            })
        })
    }

    fn reach<I: Iterator<Item = LockId>>(
        &self,
        start: LockId,
        mut limit: usize,
        next: impl Fn(NodeId) -> I,
    ) -> Option<FxHashSet<LockId>> {
        let (mut reached, mut open) = (FxHashSet::from_iter([start]), vec![start]);
        while let Some(lock) = open.pop() {
            for id in self.nodes_of(lock) {
                limit = limit.checked_sub(1)?;
                for lock in next(id) {
                    limit = limit.checked_sub(1)?;
                    open.extend(reached.insert(lock).then_some(lock));
                }
            }
        }
        Some(reached)
    }

    /// For each lock on a cycle, the number of its strongly connected component.
    pub(super) fn components(&self) -> FxHashMap<LockId, usize> {
        let mut graph = DiGraph::<LockId, ()>::new();
        let mut indices = FxHashMap::default();
        for node in self.nodes.values() {
            for child in node.children.keys() {
                let [from, to] = [node.hold.lock, child.lock]
                    .map(|lock| *indices.entry(lock).or_insert_with(|| graph.add_node(lock)));
                graph.add_edge(from, to, ());
            }
        }
        // Unlike petgraph's version of Tarjan's algorithm, this does not recurse.
        let cyclic = kosaraju_scc(&graph)
            .into_iter()
            .filter(|locks| locks.len() > 1);
        let numbered = cyclic
            .enumerate()
            .flat_map(|(number, locks)| locks.into_iter().map(move |lock| (lock, number)));
        numbered
            .map(|(lock, number)| (graph[lock], number))
            .collect()
    }
}
