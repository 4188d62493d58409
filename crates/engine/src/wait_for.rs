//! The wait-for graph: which blocked threads can never go on, whatever the others do.

use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};
use rustc_hash::FxHashMap;

use crate::lock::LockMode;

/// What a blocked thread cannot go on without. Threads and locks are any numbers that tell them
/// apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// A lock. A wait on a condition needs its mutex, whatever else it needs.
    Lock(u64, LockMode),
    /// The end of a thread.
    End(u64),
    /// Something that any thread could provide, or nothing but time.
    Other,
}

/// A blocked thread.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Waiter {
    pub thread: u64,
    pub needs: Need,
    pub holds: Vec<(u64, LockMode)>,
}

/// Who waits for whom. Waiters are named by their index.
pub struct WaitFor(DiGraph<(), ()>);

impl WaitFor {
    /// A reader that is blocked while a writer is, with only readers holding the lock, is queued
    /// behind that writer. So the waiters must really be blocked, not merely about to find out.
    pub fn new(waiters: &[Waiter]) -> Self {
        let mut holders: FxHashMap<u64, Vec<(usize, LockMode)>> = FxHashMap::default();
        let (mut writers, mut indices) = (FxHashMap::default(), FxHashMap::default());
        let mut graph = DiGraph::new();
        for (index, waiter) in waiters.iter().enumerate() {
            graph.add_node(());
            indices.insert(waiter.thread, index);
            for &(lock, mode) in &waiter.holds {
                holders.entry(lock).or_default().push((index, mode));
            }
            if let Need::Lock(lock, LockMode::Exclusive) = waiter.needs {
                writers.entry(lock).or_insert(index);
            }
        }
        for (index, waiter) in waiters.iter().enumerate() {
            let mut blockers: Vec<usize> = Vec::new();
            match waiter.needs {
                Need::Lock(lock, mode) => {
                    let holders = holders.get(&lock).into_iter().flatten();
                    blockers.extend(
                        holders
                            .filter(|holder| holder.1.excludes(mode))
                            .map(|holder| holder.0),
                    );
                    if blockers.is_empty() && mode == LockMode::Shared {
                        blockers.extend(writers.get(&lock));
                    }
                }
                Need::End(thread) => blockers.extend(indices.get(&thread)),
                Need::Other => {}
            }
            blockers.dedup();
            for blocker in blockers {
                graph.add_edge(NodeIndex::new(index), NodeIndex::new(blocker), ());
            }
        }
        Self(graph)
    }

    /// The waiters that one is waiting for.
    pub fn blockers(&self, waiter: usize) -> impl Iterator<Item = usize> {
        self.0
            .neighbors(NodeIndex::new(waiter))
            .map(NodeIndex::index)
    }

    /// Waiters of whom each waits for the next, and the last for the first.
    pub fn cycle(&self) -> Option<Vec<usize>> {
        let is_cyclic = |members: &Vec<NodeIndex>| {
            members.len() > 1 || self.0.contains_edge(members[0], members[0])
        };
        let mut members = kosaraju_scc(&self.0).into_iter().find(is_cyclic)?;
        members.sort_unstable();
        // Every member waits for another, so any walk among them comes round.
        let (mut walk, mut seen_at) = (Vec::new(), FxHashMap::default());
        let mut at = members[0];
        while *seen_at.entry(at).or_insert(walk.len()) == walk.len() {
            walk.push(at.index());
            at = self
                .0
                .neighbors(at)
                .find(|next| members.binary_search(next).is_ok())?;
        }
        Some(walk.split_off(seen_at[&at]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use LockMode::{Exclusive, Shared};

    fn cycle(waiters: &[(Need, &[(u64, LockMode)])]) -> Option<Vec<usize>> {
        let waiter = |(thread, &(needs, holds)): (usize, &(Need, &[_]))| Waiter {
            thread: thread as u64,
            needs,
            holds: holds.to_vec(),
        };
        WaitFor::new(&waiters.iter().enumerate().map(waiter).collect::<Vec<_>>()).cycle()
    }

    #[test]
    fn a_cycle_leaves_out_those_who_only_wait_for_it() {
        let waiters: [(Need, &[_]); 3] = [
            (Need::End(1), &[]),
            (Need::Lock(8, Exclusive), &[(7, Exclusive)]),
            (Need::End(1), &[(8, Shared)]),
        ];
        assert_eq!(cycle(&waiters), Some(vec![1, 2]));
        assert_eq!(cycle(&waiters[..2]), None);
    }

    #[test]
    fn a_thread_can_wait_for_itself() {
        assert_eq!(
            cycle(&[(Need::Lock(7, Exclusive), &[(7, Exclusive)])]),
            Some(vec![0])
        );
    }

    #[test]
    fn a_reader_waits_for_a_reader_only_through_a_writer() {
        let waiters: [(Need, &[_]); 2] = [
            (Need::Lock(7, Shared), &[(7, Shared)]),
            (Need::Lock(7, Exclusive), &[]),
        ];
        assert_eq!(cycle(&waiters), Some(vec![0, 1]));
        assert_eq!(cycle(&waiters[..1]), None);
    }
}
