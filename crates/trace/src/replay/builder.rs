//! Gives the replay's threads, locks and memory to the [`ReportBuilder`], which makes raw findings.

use racewarden_engine::time::Epoch;
use racewarden_engine::{AccessKind, Cell, Held, LockMode};
use racewarden_recording::{ANNOTATED, Event, Op};
use racewarden_report::raw::{
    Action, HeapBlock, Place, Problem, ProcessState, RawAccess, RawEvent, RawFinding, RawHold,
    RawThread, ReportBuilder, ThreadNumber,
};

use super::heap::{Block, HeapEvent};
use super::memory::kind_of;
use super::process::Process;
use crate::names::Names;

/// An access lists at most this many of its thread's locks, the newest. A trace may hold any number,
/// and every race under them would cost time for each.
const MOST_LOCKS: usize = 64;

fn action_of(kind: AccessKind) -> Action {
    match kind {
        AccessKind::Read => Action::Read,
        AccessKind::Write => Action::Write,
        AccessKind::AtomicRead => Action::AtomicRead,
        AccessKind::AtomicWrite => Action::AtomicWrite,
    }
}

fn thread_number(thread: u32) -> Option<ThreadNumber> {
    (thread != Event::NOBODY).then_some(thread.into())
}

/// A trace's stack is one number, which [`Names`] turns into frames.
fn raw_event(thread: u32, at: u32) -> RawEvent {
    RawEvent {
        thread: thread_number(thread),
        stack: vec![at.into()],
    }
}

fn heap_event(event: HeapEvent) -> RawEvent {
    raw_event(event.thread, event.at)
}

fn raw_block(block: &Block) -> HeapBlock {
    HeapBlock {
        address: block.address,
        size: block.size,
        allocated: heap_event(block.allocated),
        freed: block.freed.map(heap_event),
    }
}

struct ReplayedProcess<'a> {
    process: &'a Process,
    names: &'a Names,
}

impl ProcessState for ReplayedProcess<'_> {
    fn thread(&self, number: ThreadNumber) -> Option<RawThread> {
        let thread = u32::try_from(number).ok()?;
        let origin = self.process.threads.origin(thread);
        Some(RawThread {
            number,
            name: Some(self.names.thread_title(thread).into_owned()),
            started: origin.map(|(parent, at)| raw_event(parent, at)),
        })
    }

    fn address_of(&self, key: u64) -> u64 {
        match ANNOTATED.contains(&key) {
            true => key - ANNOTATED.start,
            false => key,
        }
    }

    fn heap_block(&self, address: u64) -> Option<HeapBlock> {
        self.process.heap.holding(address).map(raw_block)
    }

    fn descriptor(&self, address: u64) -> Option<(i32, Option<RawEvent>)> {
        let &(number, opened) = self.process.heap.descriptors.get(&address)?;
        Some((number, opened.map(heap_event)))
    }

    fn stack_owner(&self, address: u64) -> Option<ThreadNumber> {
        thread_number(self.process.heap.stack_owner(address)?)
    }
}

/// A [`ReportBuilder`] whose methods take the replay's own types.
pub(super) struct Builder<'a> {
    pub process: &'a Process,
    builder: ReportBuilder<ReplayedProcess<'a>>,
}

impl<'a> Builder<'a> {
    pub(super) fn finding(
        process: &'a Process,
        names: &'a Names,
        problem: impl FnOnce(&mut Self) -> Problem,
    ) -> RawFinding {
        let builder = ReportBuilder::new(ReplayedProcess { process, names });
        let mut this = Self { process, builder };
        RawFinding {
            problem: problem(&mut this),
            clues: std::mem::take(&mut this.builder.clues),
            live: Default::default(),
            threads: this.builder.into_threads(),
            modules: Vec::new(),
        }
    }

    pub(super) fn thread(&mut self, thread: u32) -> Option<ThreadNumber> {
        thread_number(thread).map(|number| self.builder.thread(number))
    }

    pub(super) fn event(&mut self, thread: u32, at: u32) -> RawEvent {
        self.builder.event(thread_number(thread), vec![at.into()])
    }

    /// Every lock that `thread` holds. A deadlock needs them all, as the oldest may be in its cycle.
    pub(super) fn holds(&self, thread: u32) -> Vec<Held<u32>> {
        let holds = self.process.threads.held(thread).into_iter();
        holds.flat_map(|holds| holds.after(0)).copied().collect()
    }

    pub(super) fn access_now(&mut self, event: &Event) -> RawAccess {
        let holds = self.process.threads.held(event.thread).into_iter();
        let newest = holds.flat_map(|holds| holds.after(holds.len().saturating_sub(MOST_LOCKS)));
        let locks = newest.map(|hold| (hold.site.address as u64, hold.mode == LockMode::Shared));
        let action = match event.op {
            Op::Load => Action::AtomicRead,
            Op::Store | Op::Rmw => Action::AtomicWrite,
            Op::Free | Op::Unmap => Action::Free,
            _ => action_of(kind_of(event)),
        };
        let (now, locks) = (raw_event(event.thread, event.at), Some(locks.collect()));
        self.builder
            .access(now, action, event.target, event.size, locks)
    }

    /// The access that left `cell` in the word of `address`.
    pub(super) fn earlier(
        &mut self,
        cell: Cell,
        at: u32,
        address: u64,
        locks: Option<Vec<(u64, LockMode)>>,
    ) -> RawAccess {
        let event = raw_event(self.process.threads.owner(cell.epoch()), at);
        let (action, size) = (action_of(cell.kind()), cell.bytes().0.count_ones().into());
        let lock = |(address, mode)| (address, mode == LockMode::Shared);
        let locks = locks.map(|locks| locks.into_iter().map(lock).collect());
        self.builder.access(event, action, address, size, locks)
    }

    /// Looks for the cause of the race between `event` and what was done in the `earlier` epoch.
    pub(super) fn gather_clues(&mut self, event: &Event, earlier: Epoch) {
        if let Some(state) = self.process.threads.state(event.thread) {
            self.builder.clues = self.process.steps.clues(earlier, state);
        }
    }

    pub(super) fn allocation(&mut self, block: &Block) -> RawAccess {
        self.builder.allocation(raw_block(block))
    }

    pub(super) fn hold(&mut self, hold: &Held<u32>) -> RawHold {
        RawHold {
            lock: self
                .builder
                .lock(hold.site.address as u64, hold.mode == LockMode::Shared),
            taken_at: vec![hold.site.stack.into()],
        }
    }

    pub(super) fn block(&mut self, block: &Block) -> HeapBlock {
        self.builder.block(raw_block(block))
    }

    pub(super) fn place(&mut self, address: u64) -> Place {
        self.builder.place(address)
    }
}
