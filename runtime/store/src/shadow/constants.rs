//! Memory that cannot be written: the read-only segments of the program and of the libraries that
//! it starts with. Reads of it cannot race, so they are not remembered.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

/// Whole pages in order, each with whether the program has since made any of them writable.
static SEGMENTS: OnceLock<Vec<(Range<usize>, AtomicBool)>> = OnceLock::new();

/// Called once, at the start.
pub fn declare(mut segments: Vec<Range<usize>>) {
    segments.sort_unstable_by_key(|pages| pages.start);
    let _ = SEGMENTS.set(
        segments
            .into_iter()
            .map(|pages| (pages, AtomicBool::new(false)))
            .collect(),
    );
}

fn overlapping(bytes: Range<usize>) -> impl Iterator<Item = &'static (Range<usize>, AtomicBool)> {
    let segments = SEGMENTS.get().map_or(&[][..], Vec::as_slice);
    let first = segments.partition_point(|(pages, _)| pages.end <= bytes.start);
    segments[first..]
        .iter()
        .take_while(move |(pages, _)| pages.start < bytes.end)
}

pub(super) fn includes(address: usize) -> bool {
    overlapping(address..address + 1).any(|(_, opened)| !opened.load(Ordering::Relaxed))
}

/// Comes before `bytes` are made writable or replaced. Gives the segments that are checked from here
/// on. The caller clears them, which ends each page's being constant.
pub fn open(bytes: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let new = overlapping(bytes).filter(|(_, opened)| !opened.swap(true, Ordering::Relaxed));
    new.map(|(pages, _)| pages.clone())
}
