//! Builds the parts of a finding from what the runtime knows of threads, locks and memory.

use racewarden_detect::problem::{BlockInfo, Held};
use racewarden_detect::registry;
use racewarden_detect::thread::ThreadNumber;
use racewarden_engine::LockMode;
use racewarden_engine::time::Epoch;
use racewarden_report::raw::{
    HeapBlock, Problem, ProcessState, RawEvent, RawFinding, RawHold, RawThread, ReportBuilder,
};
use racewarden_store::blocks::{Block, HeapEvent};
use racewarden_store::history::fold_hash;
use racewarden_store::stacks::StackId;
use racewarden_store::sync::address_of_key;

use super::reporter::{Key, REPORTER, Reporter};
use super::schedule;
use crate::threads::THREADS;
use crate::{descriptors, unwind};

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

/// Reports a problem of the whole process, unless one with the same key has been reported.
pub(super) fn report_once_in_process(key: Key, problem: impl FnOnce(&mut Builder) -> Problem) {
    let mut reporter = REPORTER.lock();
    if reporter.is_new_in(0, key) {
        report(&mut reporter, None, problem);
    }
}

/// Reports a problem, unless one with the same key has been reported in the current test.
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
    let mut live = std::mem::take(&mut builder.live);
    let threads = builder.into_threads();
    let unwound_start = |thread: &RawThread| {
        let stack = THREADS
            .lock()
            .named(thread.number)?
            .0
            .unwound_origin
            .get()?
            .clone();
        Some((thread.number, stack))
    };
    live.unwound_starts = threads.iter().filter_map(unwound_start).collect();
    let modules = Vec::new();
    reporter.report(RawFinding {
        problem,
        threads,
        modules,
        clues,
        live,
    });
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

/// What the calling thread is doing.
pub(super) fn own_event(builder: &mut Builder, thread: ThreadNumber, stack: &[u64]) -> RawEvent {
    let unwound = unwind::own_stack(stack).map(|stack| (thread, stack));
    builder.live.unwound_events.extend(unwound);
    builder.event(Some(thread), stack.to_vec())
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
