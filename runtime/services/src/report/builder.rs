//! Builds the parts of a finding from what the runtime knows of threads, locks and memory.

use racewarden_detect::problem::{BlockInfo, Held};
use racewarden_detect::registry;
use racewarden_detect::thread::ThreadNumber;
use racewarden_engine::LockMode;
use racewarden_engine::time::Epoch;
use racewarden_report::raw::{
    HeapBlock, Problem, ProcessState, RawEvent, RawHold, RawThread, ReportBuilder,
};
use racewarden_store::blocks::{Block, HeapEvent};
use racewarden_store::history::fold_hash;
use racewarden_store::stacks::StackId;
use racewarden_store::sync::address_of_key;

use super::reporter::{Key, REPORTER, Reporter};
use super::schedule;
use crate::descriptors;
use crate::threads::THREADS;

pub(super) type Builder = ReportBuilder<Process>;

/// The process as it is, but for one heap block as it was.
#[derive(Default)]
pub(super) struct Process(pub Option<BlockInfo>);

pub(super) fn hash(stack: impl IntoIterator<Item = u64>) -> u64 {
    stack.into_iter().fold(0, fold_hash)
}

/// A number that tells the global at `key` from every other, and is 0 for all other memory.
pub(super) fn variable_at(key: usize) -> u64 {
    REPORTER
        .lock()
        .variable_at(address_of_key(key))
        .map_or(0, |it| it.start as u64)
}

/// Reports a problem, unless one with the same key has been reported.
pub(super) fn report_once(
    key: Key,
    block: Option<BlockInfo>,
    problem: impl FnOnce(&mut Builder) -> Problem,
) {
    let mut reporter = REPORTER.lock();
    if reporter.is_new(key) {
        report(&mut reporter, block, problem);
    }
}

pub(super) fn report(
    reporter: &mut Reporter,
    block: Option<BlockInfo>,
    problem: impl FnOnce(&mut Builder) -> Problem,
) {
    let mut builder = Builder::new(Process(block));
    let problem = problem(&mut builder);
    let problem = schedule::explored(&mut builder, problem);
    let clues = std::mem::take(&mut builder.clues);
    reporter.report(problem, builder.into_threads(), clues);
}

/// The thread that made `epoch`, unless it has been forgotten.
pub(super) fn thread_at(epoch: Epoch) -> Option<ThreadNumber> {
    registry::lease_at(epoch).map(|lease| lease.number)
}

fn raw_event((thread, stack): (ThreadNumber, StackId)) -> RawEvent {
    RawEvent {
        thread: Some(thread),
        stack: stack.frames(),
    }
}

pub(super) fn event(builder: &mut Builder, thread: ThreadNumber, stack: StackId) -> RawEvent {
    builder.event(Some(thread), stack.frames())
}

pub(super) fn hold(builder: &mut Builder, held: &Held) -> RawHold {
    RawHold {
        lock: builder.lock(held.site.address as u64, held.mode == LockMode::Shared),
        taken_at: held.site.stack.frames(),
    }
}

pub(super) fn heap_block(block: BlockInfo) -> HeapBlock {
    let event = |event: HeapEvent| RawEvent {
        thread: thread_at(event.epoch),
        stack: event.stack.frames(),
    };
    HeapBlock {
        address: block.address as u64,
        size: block.size as u64,
        allocated: event(block.allocated),
        freed: block.freed.map(event),
    }
}

impl ProcessState for Process {
    fn thread(&self, number: ThreadNumber) -> Option<RawThread> {
        let (info, name) = THREADS.lock().named(number)?.clone();
        Some(RawThread {
            number,
            name,
            started: info.origin.map(raw_event),
        })
    }

    fn address_of(&self, key: u64) -> u64 {
        address_of_key(key as usize) as u64
    }

    fn heap_block(&self, address: u64) -> Option<HeapBlock> {
        let kept = self
            .0
            .filter(|block| (address as usize).wrapping_sub(block.address) < block.size);
        kept.or_else(|| Block::holding(address as usize).map(BlockInfo::from))
            .map(heap_block)
    }

    fn descriptor(&self, address: u64) -> Option<(i32, Option<RawEvent>)> {
        descriptors::at(address as usize).map(|(number, opened)| (number, opened.map(raw_event)))
    }

    fn stack_owner(&self, address: u64) -> Option<ThreadNumber> {
        THREADS.lock().stack_owner(address as usize)
    }
}
