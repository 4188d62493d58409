//! The bytes on which the program has declared races harmless.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use racewarden_engine::{Bytes, Stamp, WORD_BYTES};

use crate::heap::Block;
use crate::stacks::StackId;
use crate::sys::lock::Mutex;

/// A declaration about a heap block lapses when the block's memory is allocated again.
type Tenant = Option<(Stamp, StackId)>;

/// Ranges that do not overlap, by their start: each one's end, and the block that it was about.
pub(crate) static RANGES: Mutex<BTreeMap<usize, (usize, Tenant)>> = Mutex::new(BTreeMap::new());

static ANY: AtomicBool = AtomicBool::new(false);

fn tenant(address: usize) -> Tenant {
    Block::holding(address).map(|block| (block.allocated().stamp, block.allocated().stack))
}

pub(crate) fn declare(address: usize, size: usize) {
    let Range { mut start, mut end } = super::mappable(address, size);
    if start == end {
        return;
    }
    crate::record::memory(crate::record::Op::Benign, start..end);
    let mut ranges = RANGES.lock();
    while let Some((&first, &(last, of))) = ranges.range(..end).next_back()
        && last > start
    {
        ranges.remove(&first);
        if of == tenant(first) {
            (start, end) = (start.min(first), end.max(last));
        }
    }
    ranges.insert(start, (end, tenant(start)));
    ANY.store(true, Ordering::Release);
}

/// Whether any of `bytes` of the word at `word` is declared. As in ThreadSanitizer, the first byte
/// of a variable then stands for the rest.
#[cold]
pub(crate) fn covers(word: usize, bytes: Bytes) -> bool {
    if !ANY.load(Ordering::Acquire) {
        return false;
    }
    let ranges = RANGES.lock();
    let is_declared = |address: usize| {
        let range = ranges.range(..=address).next_back();
        range.is_some_and(|(&start, &(end, of))| address < end && of == tenant(start))
    };
    (0..WORD_BYTES).any(|offset| bytes.0 >> offset & 1 != 0 && is_declared(word + offset))
}
