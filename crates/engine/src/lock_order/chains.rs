//! The sequences of locks that threads have held, as a tree.
//!
//! A node is a hold, and its ancestors are what was held when it was taken. So an acquisition adds
//! one node however many locks are held. Read as edges between locks, from parent to child, the
//! tree has a cycle wherever the dependencies do.

use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::ForkJoinClock;
use crate::held_locks::{HeldLock, HeldLocks, LockId};

/// A place in the table of nodes, and above that a count of its uses. So no id is used twice.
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

/// A node's place in the table. The root's is 0.
type Index = u32;

/// The two rings that a node is on.
#[derive(Clone, Copy)]
enum Ring {
    Siblings,
    SameLock,
}

pub(super) struct Node<S> {
    pub hold: HeldLock<S>,
    /// In order of their epochs' threads, then timestamps.
    pub witnesses: SmallVec<[Witness; 1]>,
    pub dropped: Dropped,
    /// How many nodes have had this place and left it.
    uses: u32,
    parent: Index,
    /// The oldest child, or 0.
    first_child: Index,
    /// The node before it and the one after it, on each ring.
    links: [[Index; 2]; 2],
    /// The next child of its parent that holds the same lock, or 0.
    twin: Index,
}

pub(super) struct Chains<S> {
    /// The node with index `n` is at `n - 1`.
    nodes: Vec<Node<S>>,
    free: Vec<Index>,
    /// The first child of a node that holds a lock.
    children: FxHashMap<(Index, LockId), Index>,
    /// The oldest node of each lock.
    by_lock: FxHashMap<LockId, Index>,
}

impl<S> Default for Chains<S> {
    fn default() -> Self {
        Self {
            nodes: Vec::new(),
            free: Vec::new(),
            children: FxHashMap::default(),
            by_lock: FxHashMap::default(),
        }
    }
}

impl<S: Copy + Ord> Chains<S> {
    pub(super) fn len(&self) -> usize {
        self.nodes.len() - self.free.len()
    }

    fn at(&self, index: Index) -> &Node<S> {
        &self.nodes[index as usize - 1]
    }

    fn at_mut(&mut self, index: Index) -> &mut Node<S> {
        &mut self.nodes[index as usize - 1]
    }

    fn id_of(&self, index: Index) -> NodeId {
        NodeId::from(self.at(index).uses) << Index::BITS | NodeId::from(index)
    }

    fn exists(&self, id: NodeId) -> bool {
        id != ROOT && self.id_of(id as Index) == id
    }

    pub(super) fn node(&self, id: NodeId) -> &Node<S> {
        self.at(id as Index)
    }

    /// The ring that starts at `first`, which is empty if that is 0.
    fn ring(&self, ring: Ring, first: Index) -> impl Iterator<Item = Index> {
        let next = move |&index: &Index| {
            Some(self.at(index).links[ring as usize][1]).filter(|&it| it != first)
        };
        std::iter::successors(Some(first).filter(|&it| it != 0), next)
    }

    /// Puts a node at the end of the ring that starts at `first`, and gives its start.
    fn link(&mut self, ring: Ring, first: Index, index: Index) -> Index {
        let ring = ring as usize;
        if first == 0 {
            self.at_mut(index).links[ring] = [index; 2];
            return index;
        }
        let last = std::mem::replace(&mut self.at_mut(first).links[ring][0], index);
        self.at_mut(last).links[ring][1] = index;
        self.at_mut(index).links[ring] = [last, first];
        first
    }

    /// Takes a node off the ring that starts at `first`, and gives its start.
    fn unlink(&mut self, ring: Ring, first: Index, index: Index) -> Index {
        let [before, after] = self.at(index).links[ring as usize];
        self.at_mut(before).links[ring as usize][1] = after;
        self.at_mut(after).links[ring as usize][0] = before;
        match (after == index, first == index) {
            (true, _) => 0,
            (false, true) => after,
            (false, false) => first,
        }
    }

    /// The nodes of one lock.
    pub(super) fn nodes_of(&self, lock: LockId) -> impl Iterator<Item = NodeId> {
        let first = self.by_lock.get(&lock).copied().unwrap_or(0);
        self.ring(Ring::SameLock, first)
            .map(|index| self.id_of(index))
    }

    pub(super) fn children(&self, id: NodeId) -> impl Iterator<Item = (HeldLock<S>, NodeId)> {
        (self.ring(Ring::Siblings, self.node(id).first_child))
            .map(|index| (self.at(index).hold, self.id_of(index)))
    }

    /// What was held when the node's lock was taken, innermost first.
    pub(super) fn held_at(&self, id: NodeId) -> impl Iterator<Item = HeldLock<S>> {
        let parent = |node: &Node<S>| (node.parent != 0).then(|| self.at(node.parent));
        std::iter::successors(parent(self.node(id)), move |node| parent(node)).map(|node| node.hold)
    }

    /// The locks of the node's parent, which is not the root, and of the node.
    pub(super) fn last_step(&self, id: NodeId) -> [LockId; 2] {
        [self.node(id).parent, id as Index].map(|index| self.at(index).hold.lock)
    }

    /// The children of `parent` that hold `lock`.
    fn twins(&self, parent: Index, lock: LockId) -> impl Iterator<Item = Index> {
        let next = |&index: &Index| Some(self.at(index).twin).filter(|&it| it != 0);
        std::iter::successors(self.children.get(&(parent, lock)).copied(), next)
    }

    fn find(&self, parent: Index, hold: HeldLock<S>) -> Option<Index> {
        self.twins(parent, hold.lock)
            .find(|&index| self.at(index).hold == hold)
    }

    /// Makes a node that has no parent the youngest child of `parent`.
    fn attach(&mut self, parent: Index, index: Index) {
        let twin = self
            .children
            .insert((parent, self.at(index).hold.lock), index);
        (self.at_mut(index).parent, self.at_mut(index).twin) = (parent, twin.unwrap_or(0));
        if parent != 0 {
            self.at_mut(parent).first_child =
                self.link(Ring::Siblings, self.at(parent).first_child, index);
        }
    }

    /// Takes a node from its parent.
    fn detach(&mut self, index: Index) {
        let Node {
            parent, twin, hold, ..
        } = *self.at(index);
        let newer = self
            .twins(parent, hold.lock)
            .take_while(|&it| it != index)
            .last();
        match (newer, twin) {
            (Some(newer), _) => self.at_mut(newer).twin = twin,
            (None, 0) => _ = self.children.remove(&(parent, hold.lock)),
            (None, _) => _ = self.children.insert((parent, hold.lock), twin),
        }
        if parent != 0 {
            self.at_mut(parent).first_child =
                self.unlink(Ring::Siblings, self.at(parent).first_child, index);
        }
    }

    pub(super) fn child(&mut self, parent: NodeId, hold: HeldLock<S>) -> NodeId {
        let index =
            (self.find(parent as Index, hold)).unwrap_or_else(|| self.add(parent as Index, hold));
        self.id_of(index)
    }

    fn add(&mut self, parent: Index, hold: HeldLock<S>) -> Index {
        let index = self.free.pop().unwrap_or_else(|| {
            let (witnesses, uses, first_child, links, twin) = Default::default();
            let dropped = Dropped::Nothing;
            self.nodes.push(Node {
                hold,
                witnesses,
                dropped,
                uses,
                parent,
                first_child,
                links,
                twin,
            });
            self.nodes.len() as Index
        });
        (self.at_mut(index).hold, self.at_mut(index).dropped) = (hold, Dropped::Nothing);
        self.attach(parent, index);
        let first = *self.by_lock.entry(hold.lock).or_insert(index);
        self.link(
            Ring::SameLock,
            if first == index { 0 } else { first },
            index,
        );
        index
    }

    /// The node of a thread's last hold.
    pub(super) fn node_of(&mut self, holds: &mut HeldLocks<S>) -> NodeId {
        let mut nodes = std::mem::take(&mut holds.nodes);
        if nodes.last().is_some_and(|&id| !self.exists(id)) {
            nodes.clear();
        }
        for &hold in holds.after(nodes.len()) {
            nodes.push(self.child(nodes.last().copied().unwrap_or(ROOT), hold));
        }
        holds.nodes = nodes;
        holds.nodes.last().copied().unwrap_or(ROOT)
    }

    pub(super) fn witnesses(&self) -> impl Iterator<Item = &Witness> {
        self.nodes.iter().flat_map(|node| &node.witnesses)
    }

    /// Tells whether the witness is new.
    pub(super) fn add_witness(&mut self, id: NodeId, witness: Witness) -> bool {
        let node = self.at_mut(id as Index);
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
        while let Some(&index) = self.by_lock.get(&lock) {
            let mut orphans = Vec::new();
            self.detach(index);
            self.discard(index, self.at(index).parent, &mut orphans);
            while let Some((parent, orphan)) = orphans.pop() {
                self.adopt(parent, orphan, &mut orphans);
            }
        }
    }

    /// Frees a node that has been detached, and lists its children as orphans for `heir`.
    fn discard(
        &mut self,
        index: Index,
        heir: Index,
        orphans: &mut Vec<(Index, Index)>,
    ) -> SmallVec<[Witness; 1]> {
        while let child @ 1.. = self.at(index).first_child {
            self.detach(child);
            orphans.push((heir, child));
        }
        let lock = self.at(index).hold.lock;
        match self.unlink(Ring::SameLock, self.by_lock[&lock], index) {
            0 => self.by_lock.remove(&lock),
            first => self.by_lock.insert(lock, first),
        };
        self.free.push(index);
        let node = self.at_mut(index);
        node.uses = node.uses.wrapping_add(1);
        std::mem::take(&mut node.witnesses)
    }

    /// Moves `orphan` under `parent`, or merges it with its like there and orphans its children.
    fn adopt(&mut self, parent: Index, orphan: Index, orphans: &mut Vec<(Index, Index)>) {
        let Some(twin) = self.find(parent, self.at(orphan).hold) else {
            return self.attach(parent, orphan);
        };
        self.at_mut(twin).dropped = self.at(twin).dropped.max(self.at(orphan).dropped);
        for witness in self.discard(orphan, twin, orphans) {
            self.add_witness(twin.into(), witness);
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
        for &(parent, child) in self.children.keys().filter(|(parent, _)| *parent != 0) {
            let [from, to] = [self.at(parent).hold.lock, child]
                .map(|lock| *indices.entry(lock).or_insert_with(|| graph.add_node(lock)));
            graph.add_edge(from, to, ());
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
