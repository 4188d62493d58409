//! Reads and writes: checked for races, for use of the heap outside a block's life, and for locksets.

use racewarden_engine::lockset::{LockSet, Violations};
use racewarden_engine::time::Epoch;
use racewarden_engine::{AccessKind, Bytes, Cell};
use racewarden_recording::{Event, Flags, Op};

use super::locks;
use super::memory::{AHEAD, Check, Place, Violation, Word, kind_of};
use super::process::Process;
use super::reports::Reports;
use super::store::WORD;
use crate::names::Names;

#[inline(always)]
fn is_plain_access(event: &Event) -> bool {
    matches!(event.op, Op::Read | Op::Write) && !event.flags.has(Flags::ATOMIC)
}

/// The cell of a thread at `epoch` for an access that lies within one word.
#[inline(always)]
fn short_cell(event: &Event, epoch: Epoch, kind: AccessKind) -> Option<Cell> {
    let (start, end) = (event.target, event.target + event.size);
    let covered = || Bytes::first_of(start as usize, end as usize);
    (start % WORD + event.size <= WORD).then(|| Cell::new(epoch, kind, covered()))
}

/// The fast path. Plays the accesses that `events` starts with, for as long as they are one thread's
/// and find nothing, and tells how many that was.
#[inline(always)]
pub(super) fn play_fast(process: &mut Process, events: &[Event]) -> usize {
    let Some(first) = events.first().filter(|it| is_plain_access(it)) else {
        return 0;
    };
    let thread = process.threads.ready(first.thread);
    let Some(thread) = thread.filter(|it| it.state.lockset_clocks().is_none()) else {
        return 0;
    };
    let locks = thread.prepare_access(&mut process.lock_lists);
    let (epoch, clock) = (thread.state.epoch(), thread.state.clock());
    let (has_blocks, mut count) = (process.heap.has_blocks(), 0);
    while let Some(event) = events.get(count)
        && is_plain_access(event)
        && event.thread == first.thread
        && !process.objects.may_lie_in_word(event.target)
        && let Some(access) = short_cell(event, epoch, kind_of(event))
        && (process.memory).try_update(event, access, locks, clock, has_blocks)
    {
        process.memory.fetch(events.get(count + AHEAD));
        count += 1;
    }
    count
}

/// Checks and remembers any access of a thread that is ready.
#[inline(never)]
pub(super) fn play(
    process: &mut Process,
    reports: &mut Reports,
    event: &Event,
    kind: AccessKind,
    names: &Names,
) {
    let (bytes, memory) = (event.target..event.target + event.size, &mut process.memory);
    let (skips, thread) = (
        memory.skips(event.target),
        process.threads.get(event.thread),
    );
    let locks = thread.prepare_access(&mut process.lock_lists);
    let mut check = Check {
        place: Place {
            at: event.at,
            locks,
        },
        clock: thread.state.clock(),
        heap: &process.heap,
        met: &mut memory.met,
    };
    let epoch = thread.state.epoch();
    let short = short_cell(event, epoch, kind);
    if let Some(cell) = short {
        let word = bytes.start / WORD * WORD;
        if !skips {
            check.word(word, cell, &mut memory.histories.word(word).0);
        }
    } else {
        (memory.histories).each(bytes.clone(), |word, covered, Word(history)| {
            check.word(word, Cell::new(epoch, kind, covered), history);
        });
    }
    if thread.state.lockset_clocks().is_some() {
        check_locksets(process, reports, event, kind, names);
    }
    if !process.memory.met.conflicts.is_empty() {
        reports.conflicts(process, event, names);
    }
    if (short.is_none() || process.objects.may_lie_in_word(bytes.start))
        && kind == AccessKind::Write
    {
        locks::end_in(process, reports, bytes, names);
    }
}

/// A plain access that is a data race is remembered, but not reported again.
#[inline(never)]
fn check_locksets(
    process: &mut Process,
    reports: &mut Reports,
    event: &Event,
    kind: AccessKind,
    names: &Names,
) {
    let (thread, memory) = (process.threads.get(event.thread), &mut process.memory);
    let (Some(clocks), AccessKind::Read | AccessKind::Write) =
        (thread.state.lockset_clocks(), kind)
    else {
        return;
    };
    let locks = (thread.lock_set).get_or_insert_with(|| LockSet::of(thread.state.held()));
    let (met, mut violations) = (&memory.met, Violations::default());
    let bytes = event.target..event.target + event.size;
    memory.locksets.each(bytes, |word, covered, state| {
        let cell = Cell::new(clocks.epoch(), kind, covered);
        let note = |earlier: &Violation| {
            if met.conflicts.is_empty()
                && !met.is_benign(word, earlier.cell.overlap(cell), &process.heap)
            {
                violations.note(word as usize, cell, earlier);
            }
        };
        state.access(cell, locks, clocks.clock(), || event.at, note);
    });
    if !violations.is_empty() {
        for (address, earlier) in violations.take() {
            reports.violation(process, event, address as u64, &earlier, names);
        }
    }
}
