//! The segments of one thread's history, and the queries on them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use racewarden_engine::AccessKind;
use racewarden_engine::time::Timestamp;
use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::cache::scatter;
use racewarden_sys::lock::Mutex;
use racewarden_sys::rank;

use super::index::{Found, Index};
use super::packed::{Packed, Packer};
use super::record::Record;

/// The records of a segment.
pub(super) enum Words {
    /// Records, then zeros, then one word that is not zero.
    Raw(Vec<AtomicU64>),
    /// With the pages that its accesses touch, once a report has asked.
    Packed(Packed, Option<Box<PageFilter>>),
}

/// The records among raw `words`.
pub(super) fn used(words: &[AtomicU64]) -> &[AtomicU64] {
    &words[..words.partition_point(|word| word.load(Ordering::Acquire) > 1)]
}

impl Words {
    /// Packs the records, and gives the words that held them. Only the history's writer calls this.
    pub(super) fn pack(&mut self, packer: &mut Packer) -> Option<Vec<AtomicU64>> {
        let Self::Raw(words) = self else {
            return None;
        };
        // SAFETY: only the writer writes the words.
        let (packed, words) = (unsafe { packer.pack(used(words)) }, std::mem::take(words));
        *self = Self::Packed(packed, None);
        Some(words)
    }

    /// Whether it can be read without the segment before it.
    pub(super) fn stands_alone(&self) -> bool {
        matches!(self, Self::Packed(packed, _) if packed.starts_group)
    }
}

/// The bytes and the timestamp of each access among some records.
fn accesses(
    words: impl IntoIterator<Item = u64>,
) -> impl Iterator<Item = (Range<usize>, Timestamp)> {
    let (mut now, mut long_size) = (Timestamp(0), 0);
    words
        .into_iter()
        .filter_map(Record::decode)
        .filter_map(move |record| {
            now = record.timestamp_after(now);
            match record {
                Record::Size(size) => long_size = size,
                Record::Short { address, size, .. } | Record::Long { address, size, .. } => {
                    return Some((
                        address..address + if size == 0 { long_size } else { size },
                        now,
                    ));
                }
                _ => {}
            }
            None
        })
}

/// A Bloom filter of pages. It spares a search the index, which is many times larger than its segment.
pub(super) struct PageFilter([bool; Self::LEN]);

impl PageFilter {
    const LEN: usize = 1 << 10;

    fn position(page: usize) -> usize {
        (scatter(page as u64) >> (u64::BITS - Self::LEN.ilog2())) as usize
    }

    fn of(words: Vec<u64>) -> Box<Self> {
        let mut filter = Box::new(Self([false; Self::LEN]));
        for (bytes, _) in accesses(words) {
            match bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES) {
                pages if pages.len() > Self::LEN => filter.0.fill(true),
                pages => pages.for_each(|page| filter.0[Self::position(page)] = true),
            }
        }
        filter
    }
}

pub(super) struct Segment {
    pub words: Words,
    pub first_timestamp: Timestamp,
    /// The events that the records stand for; 0 until the segment is full.
    pub events: u64,
    /// Made when a report first looks here.
    pub index: Option<Box<Index>>,
}

/// Oldest first. All but the last two are packed, and the first stands alone.
#[derive(Default)]
pub(super) struct Segments(pub VecDeque<Segment>);

impl Segments {
    /// The positions of those that may have accesses of `timestamp`.
    pub(super) fn spanning(&self, timestamp: Timestamp) -> Range<usize> {
        let later = self.0.partition_point(|it| it.first_timestamp < timestamp);
        later.saturating_sub(1)..self.0.partition_point(|it| it.first_timestamp <= timestamp)
    }

    /// The records at `position`, after the first `skipped`. This makes the filters of the segments that it
    /// has to unpack.
    pub(super) fn records(&mut self, position: usize, skipped: usize) -> Vec<u64> {
        if let Words::Raw(words) = &self.0[position].words {
            let records = words
                .iter()
                .skip(skipped)
                .map(|word| word.load(Ordering::Acquire));
            return records.take_while(|&word| word > 1).collect();
        }
        let first = self
            .0
            .range(..=position)
            .rposition(|segment| segment.words.stands_alone());
        let (mut packer, mut records) = (Packer::default(), Vec::new());
        for segment in self.0.range_mut(first.unwrap_or(0)..=position) {
            if let Words::Packed(packed, filter) = &mut segment.words {
                records = packer.unpack(packed);
                filter.get_or_insert_with(|| PageFilter::of(records.clone()));
            }
        }
        records.split_off(skipped.min(records.len()))
    }

    /// The index of the segment at `position`, unless that has no access to `address`.
    fn index_for(&mut self, position: usize, address: usize) -> Option<&Index> {
        if matches!(self.0[position].words, Words::Packed(_, None)) {
            self.records(position, 0);
        }
        let is_packed = match &self.0[position].words {
            Words::Packed(_, Some(filter))
                if !filter.0[PageFilter::position(address / PAGE_BYTES)] =>
            {
                return None;
            }
            words => matches!(words, Words::Packed(..)),
        };
        let mut index = self.0[position].index.take().unwrap_or_default();
        if !std::mem::replace(&mut index.is_whole, is_packed) {
            index.extend(self.records(position, index.decoded));
        }
        Some(self.0[position].index.insert(index))
    }
}

/// One thread's history.
#[derive(Default)]
pub struct History {
    /// Only the writer removes any, until it has closed the history.
    pub(super) segments: Mutex<Segments, { rank::HISTORY }>,
    is_closed: AtomicBool,
    /// Where the last search ended. A race on an array mostly goes on there.
    pub(super) last_found: AtomicUsize,
}

impl History {
    /// Shows `visit` an access in `timestamp` that was of this `kind` and touched the byte at `address`.
    pub fn find<R>(
        &self,
        timestamp: Timestamp,
        address: usize,
        kind: AccessKind,
        visit: impl FnOnce(Found<'_>) -> R,
    ) -> Option<R> {
        let mut segments = self.segments.lock();
        let Range { start, end } = segments.spanning(timestamp);
        let last = self.last_found.load(Ordering::Relaxed);
        let likely = [last, last + 1]
            .into_iter()
            .filter(|position| (start..end).contains(position));
        for position in likely.chain((start..end).rev()) {
            let index = segments.index_for(position, address);
            if let Some(found) = index.and_then(|index| index.find(timestamp, address, kind)) {
                self.last_found.store(position, Ordering::Relaxed);
                return Some(visit(found));
            }
        }
        None
    }

    /// The accesses of the last timestamp, which is `timestamp`, unless they fill more than a segment.
    pub fn tail(&self, timestamp: Timestamp) -> Option<Vec<Range<usize>>> {
        let mut segments = self.segments.lock();
        let start = (segments.0.iter()).rposition(|segment| segment.first_timestamp < timestamp);
        let recent = start.filter(|start| start + 2 >= segments.0.len())?..segments.0.len();
        let accesses = accesses(recent.flat_map(|position| segments.records(position, 0)));
        Some(
            accesses
                .filter_map(|(bytes, made)| (made == timestamp).then_some(bytes))
                .collect(),
        )
    }

    /// Packs what a thread that has ended wrote last.
    pub(super) fn close(&self, packer: &mut Packer) {
        self.is_closed.store(true, Ordering::Release);
        for segment in &mut self.segments.lock().0 {
            segment.words.pack(packer);
        }
    }

    pub fn bytes(&self) -> usize {
        let bytes = |segment: &Segment| match &segment.words {
            Words::Raw(words) => size_of_val(&**words),
            Words::Packed(packed, _) => packed.bytes(),
        };
        self.segments
            .lock()
            .0
            .iter()
            .map(|segment| size_of::<Segment>() + bytes(segment))
            .sum()
    }

    /// Frees the segments, if the history has been closed.
    pub fn clear(&self) {
        if self.is_closed.load(Ordering::Acquire) {
            *self.segments.lock() = Segments::default();
        }
    }
}
