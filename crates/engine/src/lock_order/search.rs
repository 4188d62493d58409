//! The search for cycles through one new dependency: depth first, on a budget, and without
//! recursion, as it runs on the checked program's stacks.

use rustc_hash::{FxHashMap, FxHashSet};

use super::chains::{Chains, Dropped, NodeId, Witness};
use super::{Cycles, Edge, Found};
use crate::held_locks::{HeldLock, LockId};
use crate::lock::LockMode;

pub(super) struct Search<'a, S> {
    pub chains: &'a Chains<S>,
    pub cycles: Cycles,
    /// The graph is taken as it was at this time.
    pub time: u64,
    pub ended: &'a FxHashMap<LockId, u64>,
    /// False only for locks that are on no cycle through the new dependency.
    pub unjoined: &'a rustc_hash::FxHashSet<crate::time::Epoch>,
    pub is_near: &'a dyn Fn(LockId) -> bool,
    pub credit: &'a mut usize,
    pub found: &'a mut Found<S>,
}

/// A dependency, and the hold by which it blocks the one before it.
#[derive(Clone, Copy)]
struct Step<'a, S> {
    node: NodeId,
    witness: &'a Witness,
    held: HeldLock<S>,
}

/// The locks that the dependencies of a path hold: the strongest mode, and by how many.
type Gates = FxHashMap<LockId, (LockMode, usize)>;

impl<'a, S: Copy + Ord> Search<'a, S> {
    pub(super) fn run(mut self, node: NodeId, witness: &'a Witness) {
        if self.explore(node, witness).is_none() {
            self.found.cut_short = true;
        }
    }

    /// `None` once the credit is used up.
    fn spend(&mut self, steps: usize) -> Option<()> {
        *self.credit = self.credit.checked_sub(steps)?;
        Some(())
    }

    fn exists(&self, lock: LockId) -> bool {
        self.ended.get(&lock).is_none_or(|&end| end >= self.time)
    }

    fn wanted(&self, step: &Step<'_, S>) -> HeldLock<S> {
        self.chains.node(step.node).hold
    }

    fn explore(&mut self, node: NodeId, witness: &'a Witness) -> Option<()> {
        let first_holds: FxHashMap<LockId, HeldLock<S>> = self
            .chains
            .held_at(node)
            .map(|hold| (hold.lock, hold))
            .collect();
        self.spend(first_holds.len())?;
        let (mut path, mut gates) = (Vec::new(), Gates::default());
        let mut visited = FxHashSet::default();
        // For each length of path, the steps that are still to be tried there.
        let mut choices = vec![vec![Step {
            node,
            witness,
            held: self.chains.node(node).hold,
        }]];
        while let Some(untried) = choices.last_mut() {
            let Some(step) = untried.pop() else {
                choices.pop();
                if let Some(step) = path.pop() {
                    self.leave(&step, &mut gates);
                }
                continue;
            };
            let wanted = self.wanted(&step);
            // With no limit on who may take part, one visit to a lock is as good as another.
            let is_repeat =
                self.cycles == Cycles::Strict && !visited.insert((wanted.lock, wanted.mode));
            if is_repeat || !self.fits(&step, &path, &gates)? {
                continue;
            }
            // A dropped witness came before the one that took its place. That only matters beside
            // a third thread, which may have ended in between.
            self.found.cut_short |= !path.is_empty()
                && self.cycles == Cycles::Feasible
                && self.chains.node(step.node).dropped != Dropped::Nothing;
            self.enter(&step, &mut gates);
            path.push(step);

            let blockers = self.blockers(wanted)?;
            let mut closed = FxHashSet::default();
            for last in &blockers {
                let wanted = self.wanted(last);
                if let Some(&held) = first_holds
                    .get(&wanted.lock)
                    .filter(|held| held.excludes(&wanted))
                    && !closed.contains(&held.lock)
                    && self.fits(last, &path, &gates)?
                {
                    closed.insert(held.lock);
                    self.record(held, &path, last);
                }
            }
            if !closed.is_empty() {
                break;
            }
            choices.push(blockers);
        }
        Some(())
    }

    fn record(&mut self, first_held: HeldLock<S>, path: &[Step<'_, S>], last: &Step<'_, S>) {
        let edge = |step: &Step<'_, S>| Edge {
            party: step.witness.party.epoch,
            held: step.held,
            wanted: self.wanted(step),
        };
        let mut cycle: Vec<Edge<S>> = path.iter().chain([last]).map(edge).collect();
        cycle[0].held = first_held;
        self.found.cycles.push(cycle);
    }

    /// The dependencies whose threads hold a lock that `wanted` has to wait for.
    fn blockers(&mut self, wanted: HeldLock<S>) -> Option<Vec<Step<'a, S>>> {
        let chains = self.chains;
        let mut steps = Vec::new();
        for top in chains.nodes_of(wanted.lock) {
            self.spend(1)?;
            let held = chains.node(top).hold;
            let mut open = Vec::from_iter(held.excludes(&wanted).then_some(top));
            while let Some(parent) = open.pop() {
                for (hold, node) in chains.children(parent) {
                    self.spend(1)?;
                    if !(self.is_near)(hold.lock) {
                        continue;
                    }
                    open.push(node);
                    if self.exists(hold.lock) {
                        let all = chains.node(node);
                        self.spend(all.witnesses.len())?;
                        self.found.cut_short |=
                            self.cycles == Cycles::Feasible && all.dropped == Dropped::Strangers;
                        let known = all
                            .witnesses
                            .iter()
                            .filter(|witness| witness.time < self.time);
                        steps.extend(known.map(|witness| Step {
                            node,
                            witness,
                            held,
                        }));
                    }
                }
            }
        }
        Some(steps)
    }

    /// Whether `step` can be waiting at the same time as all of `path`.
    fn fits(&mut self, step: &Step<'_, S>, path: &[Step<'_, S>], gates: &Gates) -> Option<bool> {
        if self.cycles == Cycles::Strict {
            return Some(true);
        }
        self.spend(1 + path.len() / 64)?;
        if !path.iter().all(|other| {
            other
                .witness
                .party
                .may_overlap(&step.witness.party, self.unjoined)
        }) {
            return Some(false);
        }
        for hold in self.chains.held_at(step.node) {
            self.spend(1)?;
            if gates
                .get(&hold.lock)
                .is_some_and(|gate| gate.0.excludes(hold.mode))
                && self.exists(hold.lock)
            {
                return Some(false);
            }
        }
        Some(true)
    }

    fn enter(&self, step: &Step<'_, S>, gates: &mut Gates) {
        for hold in self.gates_of(step) {
            gates.entry(hold.lock).or_insert((hold.mode, 0)).1 += 1;
        }
    }

    fn leave(&self, step: &Step<'_, S>, gates: &mut Gates) {
        for hold in self.gates_of(step) {
            if gates.get_mut(&hold.lock).is_some_and(|gate| {
                gate.1 -= 1;
                gate.1 == 0
            }) {
                gates.remove(&hold.lock);
            }
        }
    }

    fn gates_of(&self, step: &Step<'_, S>) -> impl Iterator<Item = HeldLock<S>> {
        let count = if self.cycles == Cycles::Strict {
            0
        } else {
            usize::MAX
        };
        self.chains.held_at(step.node).take(count)
    }
}
