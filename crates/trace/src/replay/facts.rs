//! Builds the parts of a raw finding from what the replay knows of threads, locks and memory.

use std::collections::BTreeMap;

use racewarden_engine::{AccessKind, Cell, LockMode};
use racewarden_recording::{ANNOTATED, Event, Op};
use racewarden_report::raw::{
    Action, HeapBlock, Place, Problem, RawAccess, RawEvent, RawFinding, RawHold, RawLock,
    RawThread, Region, ThreadNumber,
};

use super::Replay;
use super::heap::{Block, Deed};
use super::locks::Held;
use super::memory::kind_of;
use crate::names::Names;

/// A finding names this many of a thread's locks at most, the newest.
const MOST_LOCKS: usize = 64;

fn action_of(kind: AccessKind) -> Action {
    match kind {
        AccessKind::Read => Action::Read,
        AccessKind::Write => Action::Write,
        AccessKind::AtomicRead => Action::AtomicRead,
        AccessKind::AtomicWrite => Action::AtomicWrite,
    }
}

/// Collects the threads that the parts mention.
pub(super) struct Facts<'a> {
    pub replay: &'a Replay,
    names: &'a Names,
    threads: BTreeMap<u32, RawThread>,
}

impl<'a> Facts<'a> {
    pub(super) fn finding(
        replay: &'a Replay,
        names: &'a Names,
        problem: impl FnOnce(&mut Self) -> Problem,
    ) -> RawFinding {
        let mut facts = Self {
            replay,
            names,
            threads: BTreeMap::new(),
        };
        RawFinding {
            problem: problem(&mut facts),
            threads: facts.threads.into_values().collect(),
            modules: Vec::new(),
        }
    }

    /// Adds a thread and its nearest ancestors.
    pub(super) fn thread(&mut self, thread: u32) -> Option<ThreadNumber> {
        const GENERATIONS: usize = 16;
        let first = Some(thread).filter(|&thread| thread != Event::NOBODY);
        let origin = |thread| self.replay.threads.origin(thread);
        for thread in std::iter::successors(first, |&it| Some(origin(it)?.0)).take(GENERATIONS) {
            let started = origin(thread).map(|(parent, at)| RawEvent {
                thread: Some(parent.into()),
                stack: vec![at.into()],
            });
            self.threads.entry(thread).or_insert_with(|| RawThread {
                number: thread.into(),
                name: Some(self.names.thread_title(thread).into_owned()),
                started,
            });
        }
        first.map(Into::into)
    }

    pub(super) fn event(&mut self, thread: u32, at: u32) -> RawEvent {
        RawEvent {
            thread: self.thread(thread),
            stack: vec![at.into()],
        }
    }

    fn deed(&mut self, deed: Deed) -> RawEvent {
        self.event(deed.thread, deed.at)
    }

    pub(super) fn holds(&self, thread: u32) -> Vec<Held> {
        let holds = self.replay.threads.holds(thread);
        let newest = holds.map(|it| it.after(it.len().saturating_sub(MOST_LOCKS)));
        newest.into_iter().flatten().copied().collect()
    }

    pub(super) fn access_now(&mut self, event: &Event) -> RawAccess {
        let holds = self.holds(event.thread).into_iter();
        let locks = holds.map(|hold| (hold.site.address, hold.mode)).collect();
        RawAccess {
            event: self.event(event.thread, event.at),
            action: match event.op {
                Op::Load => Action::AtomicRead,
                Op::Store | Op::Rmw => Action::AtomicWrite,
                Op::Free | Op::Unmap => Action::Free,
                _ => action_of(kind_of(event)),
            },
            address: event.target,
            size: event.size,
            locks: Some(self.locks(locks)),
        }
    }

    /// The access that left `cell` in the word of `address`.
    pub(super) fn earlier(
        &mut self,
        cell: Cell,
        at: u32,
        address: u64,
        locks: Option<Vec<(u64, LockMode)>>,
    ) -> RawAccess {
        RawAccess {
            event: self.event(self.replay.threads.maker(cell.epoch()), at),
            action: action_of(cell.kind()),
            address,
            size: cell.bytes().0.count_ones().into(),
            locks: locks.map(|locks| self.locks(locks)),
        }
    }

    pub(super) fn allocation(&mut self, block: &Block) -> RawAccess {
        RawAccess {
            event: self.deed(block.allocated),
            action: Action::Allocate,
            address: block.address,
            size: block.size,
            locks: None,
        }
    }

    /// A recursive lock is named once.
    fn locks(&mut self, mut locks: Vec<(u64, LockMode)>) -> Vec<RawLock> {
        locks.dedup();
        let locks = locks.into_iter().take(MOST_LOCKS);
        locks
            .map(|(address, mode)| self.lock(address, mode))
            .collect()
    }

    fn lock(&mut self, address: u64, mode: LockMode) -> RawLock {
        RawLock {
            place: self.place(address),
            shared: mode == LockMode::Shared,
        }
    }

    pub(super) fn hold(&mut self, hold: &Held) -> RawHold {
        RawHold {
            lock: self.lock(hold.site.address, hold.mode),
            taken_at: vec![hold.site.at.into()],
        }
    }

    pub(super) fn block(&mut self, block: &Block) -> HeapBlock {
        HeapBlock {
            address: block.address,
            size: block.size,
            allocated: self.deed(block.allocated),
            freed: block.freed.map(|deed| self.deed(deed)),
        }
    }

    pub(super) fn place(&mut self, mut address: u64) -> Place {
        if ANNOTATED.contains(&address) {
            address -= ANNOTATED.start;
        }
        let heap = &self.replay.heap;
        let region = match heap.holding(address) {
            Some(block) => Region::Heap(HeapBlock {
                freed: None,
                ..self.block(block)
            }),
            None if let Some(&(number, opened)) = heap.descriptors.get(&address) => {
                let opened = opened.map(|deed| self.deed(deed));
                Region::Descriptor { number, opened }
            }
            None => (heap.stack_owner(address).and_then(|it| self.thread(it)))
                .map_or(Region::Other, Region::Stack),
        };
        Place { address, region }
    }
}
