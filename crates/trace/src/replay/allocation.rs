//! The events that begin and end the life of memory.

use std::ops::Range;

use racewarden_engine::{AccessKind, Bytes, Cell, Lifetime};
use racewarden_recording::{ANNOTATED, Event, Flags, Op};

use super::heap::extent;
use super::locks;
use super::memory::{Check, Place, Word};
use super::process::Process;
use super::reports::Reports;
use super::threads::{Thread, Threads};
use crate::names::Names;

/// The event's thread, if the event counts as its write.
fn writer<'a>(threads: &'a mut Threads, event: &Event) -> Option<&'a mut Thread> {
    let writes = event.op != Op::Forget && !event.flags.has(Flags::UNCHECKED);
    threads.find(event.thread).filter(|_| writes)
}

pub(super) fn allocate(process: &mut Process, reports: &mut Reports, event: &Event, names: &Names) {
    process.memory.histories.clear(extent(event), |_, _| {});
    forget_the_rest(process, reports, extent(event), names);
    let lifetime = writer(&mut process.threads, event).map_or(Lifetime::UNCHECKED, |thread| {
        thread.last_access = thread.state.epoch();
        Lifetime::since(thread.last_access)
    });
    process.heap.allocate(event, lifetime);
}

pub(super) fn free(process: &mut Process, reports: &mut Reports, event: &Event, names: &Names) {
    let Some(&block) = process.heap.starting_at(event.target) else {
        return unmap(process, reports, event, names);
    };
    if block.freed.is_some() {
        return reports.double_free(process, event, &block, names);
    }
    clear(process, reports, block.bytes(), event, names);
    if let Some(thread) = writer(&mut process.threads, event) {
        let conflicts = &mut process.memory.met.conflicts;
        conflicts.note_free(block.address as usize, block.lifetime, thread.state.clock());
    }
    reports.conflicts(process, event, names);
    process.heap.free(event);
}

pub(super) fn unmap(process: &mut Process, reports: &mut Reports, event: &Event, names: &Names) {
    clear(process, reports, extent(event), event, names);
    reports.conflicts(process, event, names);
    process.heap.unmap(extent(event));
}

/// Forgets all that is known of `bytes`. If the event counts as a write to them, its conflicts are
/// left for a report.
fn clear(
    process: &mut Process,
    reports: &mut Reports,
    bytes: Range<u64>,
    event: &Event,
    names: &Names,
) {
    let memory = &mut process.memory;
    if let Some(thread) = writer(&mut process.threads, event) {
        let cell = Cell::new(thread.state.epoch(), AccessKind::Write, Bytes::ALL);
        let mut check = Check {
            place: Place::default(),
            clock: thread.state.clock(),
            heap: &process.heap,
            met: &mut memory.met,
        };
        (memory.histories).clear(bytes.clone(), |word, Word(mut history)| {
            check.races(word, cell, &mut history)
        });
    } else {
        memory.histories.clear(bytes.clone(), |_, _| {});
    }
    forget_the_rest(process, reports, bytes, names);
}

/// Forgets what is known of `bytes` besides their access histories.
fn forget_the_rest(process: &mut Process, reports: &mut Reports, bytes: Range<u64>, names: &Names) {
    process.memory.locksets.clear(bytes.clone(), |_, _| {});
    if bytes.end <= ANNOTATED.end - ANNOTATED.start {
        let annotated = ANNOTATED.start + bytes.start..ANNOTATED.start + bytes.end;
        locks::end_in(process, reports, annotated, names);
    }
    locks::end_in(process, reports, bytes, names);
}
