//! What each thread did lately, so that a cell can be traced back to its stack and locks.
//!
//! A thread logs the accesses that change the shadow. Before one, it logs what has changed since
//! the last: its epoch, calls and locks. Calls that lead to no such access cost no space. The log is
//! a ring of segments, each of which can be read alone.

mod index;
mod log;
mod record;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_engine::{AccessKind, Cell, Epoch, LockMode, WORD_BYTES};
use racewarden_report::raw::Action;

pub(crate) use index::{Found, fold_hash};
pub(crate) use log::Log;

use crate::locks::Held;
use crate::sys::lock::Mutex;
use index::Index;
use record::Record;

/// A lock that a thread holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HeldLock {
    pub address: usize,
    pub mode: LockMode,
}

impl From<&Held> for HeldLock {
    #[inline(always)]
    fn from(hold: &Held) -> Self {
        Self {
            address: hold.site.address,
            mode: hold.mode,
        }
    }
}

/// An access, as the program made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Access {
    pub address: usize,
    pub size: usize,
    pub action: Action,
}

pub(crate) const fn action_of(kind: AccessKind) -> Action {
    match kind {
        AccessKind::Read => Action::Read,
        AccessKind::Write => Action::Write,
        AccessKind::AtomicRead => Action::AtomicRead,
        AccessKind::AtomicWrite => Action::AtomicWrite,
    }
}

impl Access {
    /// As much as a cell of the word that holds `address` tells.
    pub(crate) fn of_cell(cell: Cell, address: usize) -> Self {
        Self {
            address: address / WORD_BYTES * WORD_BYTES + cell.bytes().lowest(),
            size: cell.bytes().0.count_ones() as usize,
            action: action_of(cell.kind()),
        }
    }
}

struct Segment {
    /// Records, then zeros, then one word that is not zero.
    words: Box<[AtomicU64]>,
    first_epoch: Epoch,
    /// The events that the records stand for; 0 until the segment is full.
    events: u64,
    /// Made when a report first looks here.
    index: Option<Box<Index>>,
}

impl Segment {
    /// How many words hold records.
    fn used(&self) -> usize {
        self.words
            .partition_point(|word| word.load(Ordering::Relaxed) > 1)
    }
}

/// The segments of one thread's log, oldest first.
#[derive(Default)]
pub(crate) struct History(Mutex<VecDeque<Segment>>);

impl History {
    /// Shows `visit` the latest access in `epoch` that did `action` to the byte at `address`.
    pub(crate) fn find<R>(
        &self,
        epoch: Epoch,
        address: usize,
        action: Action,
        visit: impl FnOnce(Found<'_>) -> R,
    ) -> Option<R> {
        let mut segments = self.0.lock();
        let end = segments.partition_point(|segment| segment.first_epoch <= epoch);
        for segment in segments.range_mut(..end).rev() {
            let index = segment.index.get_or_insert_default();
            index.catch_up(&segment.words);
            if let Some(found) = index.find(epoch, address, action) {
                return Some(visit(found));
            }
            if segment.first_epoch < epoch {
                break;
            }
        }
        None
    }

    /// The accesses of the last epoch, which is `epoch`, unless they fill more than a segment.
    pub(crate) fn tail(&self, epoch: Epoch) -> Option<Vec<Range<usize>>> {
        let segments = self.0.lock();
        let start = segments
            .iter()
            .rposition(|segment| segment.first_epoch < epoch);
        let recent = segments.range(start.filter(|start| start + 2 >= segments.len())?..);
        let words = recent.flat_map(|segment| &segment.words[..segment.used()]);
        let (mut accesses, mut now, mut long_size) = (Vec::new(), Epoch(0), 0);
        for record in words.filter_map(|word| Record::decode(word.load(Ordering::Relaxed))) {
            now = record.epoch_after(now);
            match record {
                Record::Size(size) => long_size = size,
                Record::Short { address, size, .. } | Record::Long { address, size, .. }
                    if now == epoch =>
                {
                    accesses.push(address..address + if size == 0 { long_size } else { size });
                }
                _ => {}
            }
        }
        Some(accesses)
    }

    /// Gives up most of the room that a thread which has ended did not use. Segments stay a power
    /// of two long, or the gaps between them would fit no later one.
    pub(crate) fn shrink(&self) {
        if let Some(last) = self.0.lock().back_mut() {
            let room = (last.used() + 1).next_power_of_two() - 1;
            let kept = last.words[..room].iter().chain(last.words.last());
            last.words = kept
                .map(|word| word.load(Ordering::Relaxed).into())
                .collect();
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0
            .lock()
            .iter()
            .map(|segment| size_of_val(&*segment.words))
            .sum()
    }

    /// Frees the segments of a thread that has ended.
    pub(crate) fn clear(&self) {
        *self.0.lock() = VecDeque::new();
    }
}
