//! The segments of one thread's history, and the queries on them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use racewarden_engine::AccessKind;
use racewarden_engine::time::Timestamp;
use racewarden_sys::lock::Mutex;
use racewarden_sys::rank;

use super::index::{Found, Index};
use super::record::Record;

pub(super) struct Segment {
    /// Records, then zeros, then one word that is not zero.
    pub words: Vec<AtomicU64>,
    pub first_timestamp: Timestamp,
    /// The events that the records stand for; 0 until the segment is full.
    pub events: u64,
    /// Made when a report first looks here.
    pub index: Option<Box<Index>>,
}

impl Segment {
    /// How many words hold records.
    pub(super) fn used(&self) -> usize {
        self.words
            .partition_point(|word| word.load(Ordering::Relaxed) > 1)
    }
}

/// One thread's history.
#[derive(Default)]
pub struct History {
    /// Oldest first. Only the writer removes any, until it has closed the history.
    pub(super) segments: Mutex<VecDeque<Segment>, { rank::HISTORY }>,
    is_closed: AtomicBool,
}

impl History {
    /// Shows `visit` the latest access in `timestamp` that was of this `kind` and touched the byte at `address`.
    pub fn find<R>(
        &self,
        timestamp: Timestamp,
        address: usize,
        kind: AccessKind,
        visit: impl FnOnce(Found<'_>) -> R,
    ) -> Option<R> {
        let mut segments = self.segments.lock();
        let end = segments.partition_point(|segment| segment.first_timestamp <= timestamp);
        for segment in segments.range_mut(..end).rev() {
            let index = segment.index.get_or_insert_default();
            index.catch_up(&segment.words);
            if let Some(found) = index.find(timestamp, address, kind) {
                return Some(visit(found));
            }
            if segment.first_timestamp < timestamp {
                break;
            }
        }
        None
    }

    /// The accesses of the last timestamp, which is `timestamp`, unless they fill more than a segment.
    pub fn tail(&self, timestamp: Timestamp) -> Option<Vec<Range<usize>>> {
        let segments = self.segments.lock();
        let start = segments
            .iter()
            .rposition(|segment| segment.first_timestamp < timestamp);
        let recent = segments.range(start.filter(|start| start + 2 >= segments.len())?..);
        let words = recent.flat_map(|segment| &segment.words[..segment.used()]);
        let (mut accesses, mut now, mut long_size) = (Vec::new(), Timestamp(0), 0);
        for record in words.filter_map(|word| Record::decode(word.load(Ordering::Relaxed))) {
            now = record.timestamp_after(now);
            match record {
                Record::Size(size) => long_size = size,
                Record::Short { address, size, .. } | Record::Long { address, size, .. }
                    if now == timestamp =>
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
    pub(super) fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
        if let Some(last) = self.segments.lock().back_mut() {
            let room = (last.used() + 1).next_power_of_two() - 1;
            let kept = last.words[..room].iter().chain(last.words.last());
            last.words = kept
                .map(|word| word.load(Ordering::Relaxed).into())
                .collect();
        }
    }

    pub fn bytes(&self) -> usize {
        self.segments
            .lock()
            .iter()
            .map(|segment| size_of_val(&*segment.words))
            .sum()
    }

    /// Frees the segments, if the history has been closed.
    pub fn clear(&self) {
        if self.is_closed.load(Ordering::Acquire) {
            *self.segments.lock() = VecDeque::new();
        }
    }
}
