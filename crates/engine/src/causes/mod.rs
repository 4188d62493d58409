//! Looks for the atomic operations whose weak orders let a race happen.
//!
//! A *link* is a write to an atomic or an unlock, and another thread's read of that value or a later one.
//! A *path* of links leads from the earlier access to the later. It would order the two if each write
//! released and each read acquired, so the steps that did not are the cause.

mod operation;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BTreeMap;

pub use operation::Operation;

use crate::time::Epoch;
use crate::{LoadOrder, ThreadClocks};

const MOST_LINKS: usize = 3;
/// How many paths of each length are followed further, the least weak first.
const MOST_OPEN_PATHS: usize = 64;

/// The positions of the two racing threads among a race's threads.
const EARLIER: usize = 0;
const LATER: usize = 1;

/// An atomic operation, a fence, a lock or an unlock.
#[derive(Clone, Copy, Debug)]
pub struct Step<W> {
    pub operation: Operation,
    pub address: usize,
    pub epoch: Epoch,
    /// Its rank among the steps of all threads, or 0 if that is not known.
    pub rank: u64,
    /// Whatever tells the user where it was.
    pub place: W,
}

/// What is known of the threads when a race is found.
pub struct Race<'a, W> {
    /// Each thread's steps, in order: those from the earlier access on, those that precede the later
    /// one, and then the recent steps of any other threads.
    pub threads: &'a [Vec<Step<W>>],
    /// The clocks of the later access.
    pub clocks: &'a ThreadClocks,
    /// Whether the atomic of one of the later thread's loads has changed since that last read it.
    pub has_changed: &'a dyn Fn(&Step<W>) -> bool,
}

/// One end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct End {
    /// The position of its thread in [`Race::threads`], and its own among that thread's steps.
    pub thread: usize,
    pub index: usize,
    /// Neither its order nor a fence makes it release, for a write, or acquire, for a read.
    pub is_weak: bool,
}

/// A write, and a read that came after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    pub write: End,
    pub read: End,
}

/// Links that lead from the earlier access to the later. At least one of their ends is weak.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub links: Vec<Link>,
    /// A read may have come before its write, or nothing in a link shows that it is meant to order anything.
    pub is_tentative: bool,
    /// The earlier thread gave up no lock between its access and the first write.
    pub keeps_locks: bool,
}

fn weak_ends(links: &[Link]) -> usize {
    let ends = links.iter().flat_map(|link| [link.write, link.read]);
    ends.filter(|end| end.is_weak).count()
}

/// A write, and the epoch up to which it releases if it is not weak.
type Write = (End, Epoch);

/// Where a thread has read each address, and where its acquire fences are.
struct Reads {
    of: BTreeMap<usize, Vec<usize>>,
    fences: Vec<usize>,
}

impl Reads {
    fn of<W>(steps: &[Step<W>]) -> Self {
        let (mut of, mut fences) = (BTreeMap::<usize, Vec<usize>>::new(), Vec::new());
        for (index, step) in steps.iter().enumerate() {
            if step.operation.reads() {
                of.entry(step.address).or_default().push(index);
            } else if step.operation.acquires() {
                fences.push(index);
            }
        }
        Self { of, fences }
    }

    fn fence_after(&self, index: usize) -> Option<usize> {
        let next = self.fences.partition_point(|&fence| fence < index);
        self.fences.get(next).copied()
    }
}

impl<W> Race<'_, W> {
    /// The step at one end of a link.
    pub fn step(&self, end: End) -> &Step<W> {
        &self.threads[end.thread][end.index]
    }

    /// The paths that may explain the race, the likeliest first.
    pub fn paths(&self) -> Vec<Path> {
        let reads: Vec<Reads> = self.threads.iter().map(|it| Reads::of(it)).collect();
        // Each has come to a thread, and to the first of its steps that it orders.
        let (mut open, mut paths) = (vec![(Vec::<Link>::new(), EARLIER, 0)], Vec::new());
        for _ in 0..MOST_LINKS {
            let mut longer = Vec::new();
            for (links, thread, from) in &open {
                let extended = |link: Link| [&links[..], &[link]].concat();
                let is_new = |&other: &usize| links.iter().all(|it| it.read.thread != other);
                for write in self.writes(*thread, *from) {
                    if let Some((read, is_sure)) = self.last_read(write, &reads[LATER]) {
                        let link = Link {
                            write: write.0,
                            read,
                        };
                        paths.extend(self.path(extended(link), is_sure));
                    }
                    for other in (LATER + 1..self.threads.len()).filter(is_new) {
                        if let Some((read, from)) = self.first_read(write.0, other, &reads[other]) {
                            let links = extended(Link {
                                write: write.0,
                                read,
                            });
                            if self.step(read).epoch.happens_before(self.clocks.clock()) {
                                paths.extend(self.path(links.clone(), self.step(read).rank != 0));
                            }
                            longer.push((links, other, from));
                        }
                    }
                }
            }
            longer.sort_by_key(|(links, ..)| weak_ends(links));
            longer.truncate(MOST_OPEN_PATHS);
            open = longer;
        }
        paths.sort_by_key(
            |Path {
                 links,
                 is_tentative,
                 ..
             }| {
                let last_read = links.last().map(|link| link.read.index);
                (
                    weak_ends(links),
                    *is_tentative,
                    links.len(),
                    Reverse(last_read),
                )
            },
        );
        paths
    }

    /// A thread's first write to each address from its step `from` on, and its first that releases.
    fn writes(&self, thread: usize, from: usize) -> Vec<Write> {
        let (mut fenced, mut writes) = (None, BTreeMap::<(usize, bool), Write>::new());
        for (index, step) in self.threads[thread].iter().enumerate().skip(from) {
            let released = step.operation.releases().then_some(step.epoch).or(fenced);
            if !step.operation.writes() {
                fenced = released;
            } else if !writes.contains_key(&(step.address, false)) {
                let is_weak = released.is_none();
                let write = (
                    End {
                        thread,
                        index,
                        is_weak,
                    },
                    released.unwrap_or(step.epoch),
                );
                writes.entry((step.address, is_weak)).or_insert(write);
            }
        }
        writes.into_values().collect()
    }

    /// The reads by `thread` that are not known to have come before `write`.
    fn reads_after<'r>(&self, write: End, thread: usize, reads: &'r Reads) -> &'r [usize] {
        let write = self.step(write);
        let all = reads.of.get(&write.address).map_or(&[][..], Vec::as_slice);
        &all[all.partition_point(|&index| self.threads[thread][index].rank < write.rank)..]
    }

    /// The read by which a third thread comes after `write`, and the first of its steps that follows from it.
    fn first_read(&self, write: End, thread: usize, reads: &Reads) -> Option<(End, usize)> {
        let after = self.reads_after(write, thread, reads);
        let acquires = |index: &&usize| self.threads[thread][**index].operation.acquires();
        let end = |index: usize, is_weak: bool| End {
            thread,
            index,
            is_weak,
        };
        if let Some(&index) = after.iter().find(acquires) {
            return Some((end(index, false), index));
        }
        let (index, fence) = after.first().map(|&it| (it, reads.fence_after(it)))?;
        Some((end(index, fence.is_none()), fence.unwrap_or(index)))
    }

    /// The read by which the later thread comes after `write`, and whether it is sure to.
    fn last_read(&self, (write, released): Write, reads: &Reads) -> Option<(End, bool)> {
        let (steps, after) = (&self.threads[LATER], self.reads_after(write, LATER, reads));
        let last = &steps[*after.last()?];
        let acquires = |&index: &usize| {
            steps[index].operation.acquires() || reads.fence_after(index).is_some()
        };
        let end = |index: usize| End {
            thread: LATER,
            index,
            is_weak: !acquires(&index),
        };
        if !write.is_weak {
            // The clocks know what the thread's weak reads would have acquired.
            let is_seen = self.clocks.has_observed(released, LoadOrder::Relaxed)
                && !released.happens_before(self.clocks.clock());
            let weak = after.iter().copied().rfind(|index| !acquires(index));
            return weak.filter(|_| is_seen).map(|index| (end(index), true));
        }
        let is_write = |step: &Step<W>| step.address == last.address && step.operation.writes();
        let has_written = steps[*after.last()?..].iter().any(is_write);
        let is_stale = last.rank == 0 && !has_written && (self.has_changed)(last);
        if is_stale && self.count_writes(last.address) == 1 {
            return None;
        }
        let mut recent =
            (after.iter().copied().rev()).take_while(|&index| steps[index].epoch == last.epoch);
        let index = recent.find(acquires).or(after.last().copied())?;
        Some((end(index), !is_stale))
    }

    /// How many known writes may have changed an atomic behind the later thread's back.
    fn count_writes(&self, address: usize) -> usize {
        let others = (self.threads.iter().enumerate()).filter(|it| it.0 != LATER);
        let steps = others.flat_map(|it| it.1);
        steps
            .filter(|it| it.address == address && it.operation.writes())
            .count()
    }

    /// `is_sure` tells whether the last read is known to have come after its write.
    fn path(&self, links: Vec<Link>, is_sure: bool) -> Option<Path> {
        let first = links.first()?;
        let is_ranked = self.step(first.read).rank != 0;
        let between = &self.threads[EARLIER][..first.write.index];
        (weak_ends(&links) != 0).then(|| Path {
            is_tentative: !is_sure
                || links.len() > 1 && !is_ranked
                || links.iter().any(|it| it.write.is_weak && it.read.is_weak),
            keeps_locks: between.iter().all(|it| it.operation != Operation::UNLOCK),
            links: links.clone(),
        })
    }
}
