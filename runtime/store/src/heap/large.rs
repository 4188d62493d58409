//! Blocks with a mapping of their own.
//!
//! A freed one keeps its addresses for a while, so that a use after free is caught, and at first
//! its pages too, so that the next block of its size does not have to fault them in again.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::lock::Mutex;
use racewarden_sys::{pages, rank};

use crate::blocks::{self, Block, Span};
use crate::{shadow, tags, trace};

/// A freed block is not used again until this many more have been freed.
const QUARANTINED_BLOCKS: usize = 4;

/// How many freed blocks keep their addresses.
const KEPT_BLOCKS: usize = 256;

/// How many bytes of freed blocks keep their addresses, besides those in quarantine.
const KEPT_BYTES: usize = 1 << 30;

/// A block up to this size is never unmapped, but waits for the next of its size. The holes between
/// many such blocks would each cost a mapping, of which the kernel allows 65,530.
const NEVER_UNMAPPED_BYTES: usize = 4 << 20;
/// How many bytes of freed blocks keep their pages.
const RESIDENT_BYTES: usize = 16 << 20;

struct Freed {
    span: &'static Span,
    is_resident: bool,
}

pub struct Large {
    /// Oldest first.
    freed: VecDeque<Freed>,
    kept_bytes: usize,
    resident_bytes: usize,
    /// Blocks that have left `freed` and hold zeros, by their capacity.
    vacant: BTreeMap<usize, Vec<&'static Span>>,
    /// Spans that have no pages.
    spare: Vec<&'static Span>,
}

pub static LARGE: Mutex<Large, { rank::LARGE_BLOCKS }> = Mutex::new(Large {
    freed: VecDeque::new(),
    kept_bytes: 0,
    resident_bytes: 0,
    vacant: BTreeMap::new(),
    spare: Vec::new(),
});

/// Whether the block keeps its pages and its shadow's when it is freed.
pub fn is_kept_in_memory(span: &'static Span) -> bool {
    span.first().capacity() <= RESIDENT_BYTES / (QUARANTINED_BLOCKS + 1)
}

impl Large {
    fn remove(&mut self, index: usize) -> Option<Freed> {
        let freed = self.freed.remove(index)?;
        let capacity = freed.span.first().capacity();
        self.kept_bytes -= capacity;
        self.resident_bytes -= if freed.is_resident { capacity } else { 0 };
        Some(freed)
    }

    fn reuse(&mut self, capacity: usize, align: usize) -> Option<Freed> {
        let available = self.freed.len().saturating_sub(QUARANTINED_BLOCKS);
        let index = self.freed.range(..available).rposition(|freed| {
            let block = freed.span.first();
            block.capacity() == capacity && block.address().is_multiple_of(align)
        });
        index.and_then(|index| self.remove(index)).or_else(|| {
            let span = self
                .vacant
                .get_mut(&capacity)?
                .pop_if(|span| span.first().address().is_multiple_of(align))?;
            Some(Freed {
                span,
                is_resident: false,
            })
        })
    }

    fn trim(&mut self) {
        while self.freed.len() > KEPT_BLOCKS
            || self.kept_bytes > KEPT_BYTES && self.freed.len() > QUARANTINED_BLOCKS
        {
            let Some(Freed { span, is_resident }) = self.remove(0) else {
                break;
            };
            discard_metadata(span.first().bytes());
            let bytes = span.first().bytes();
            // SAFETY: the block is free, and on no list.
            let discard = || unsafe { pages::discard(bytes.clone()) };
            if bytes.len() <= NEVER_UNMAPPED_BYTES && (!is_resident || discard()) {
                self.vacant.entry(bytes.len()).or_default().push(span);
                continue;
            }
            trace::forget(span.first().bytes());
            span.vacate();
            // SAFETY: the block is free, and on no list.
            unsafe { pages::unmap(span.first().bytes()) };
            self.spare.push(span);
        }
        for freed in self.freed.iter_mut().filter(|freed| freed.is_resident) {
            if self.resident_bytes <= RESIDENT_BYTES {
                break;
            }
            let bytes = freed.span.first().bytes();
            discard_metadata(bytes.clone());
            // SAFETY: the block is free, and nobody can take it while the lock is held.
            if unsafe { pages::discard(bytes.clone()) } {
                freed.is_resident = false;
                self.resident_bytes -= bytes.len();
            }
        }
    }
}

fn discard_metadata(bytes: Range<usize>) {
    shadow::discard(bytes.clone());
    tags::discard(bytes);
}

/// A freed block that fits and has left quarantine, and whether it holds zeros.
#[inline(never)]
pub(super) fn reuse(size: usize, align: usize) -> Option<(Block, bool)> {
    let freed = LARGE.lock().reuse(capacity(size)?, align)?;
    Some((freed.span.first(), !freed.is_resident))
}

/// Makes one block of a new mapping.
pub(super) fn occupy(pages: Range<usize>) -> Block {
    let span = LARGE.lock().spare.pop().unwrap_or_else(Span::large);
    span.occupy(pages.clone(), pages.len());
    span.first()
}

/// Sizes are rounded to classes so that blocks can be reused, but not where the kernel might
/// refuse the rounded size and grant the true one.
pub(super) fn capacity(size: usize) -> Option<usize> {
    let rounded = if size < KEPT_BYTES {
        blocks::capacity(size)
    } else {
        size
    };
    rounded.checked_next_multiple_of(PAGE_BYTES)
}

/// Takes in a freed block whose shadow is empty.
#[inline(never)]
pub(super) fn free(span: &'static Span) {
    let bytes = span.first().bytes();
    // SAFETY: the block is free, and on no list yet.
    let is_resident = is_kept_in_memory(span) || !unsafe { pages::discard(bytes.clone()) };
    let mut large = LARGE.lock();
    large.kept_bytes += bytes.len();
    large.resident_bytes += if is_resident { bytes.len() } else { 0 };
    large.freed.push_back(Freed { span, is_resident });
    large.trim();
}
