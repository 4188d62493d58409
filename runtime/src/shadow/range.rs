//! Long accesses, and the start and end of a block's life.
//!
//! Neighbouring words mostly have the same past. So one word is judged, and the vector routine
//! gives the same outcome to the run of equal pairs that follows it.

use std::ops::Range;
use std::sync::atomic::Ordering;

use racewarden_engine::{AccessKind, Bytes, Cell, Stamp, ThreadClocks, VectorClock, WORD_BYTES};

use super::map::{CHUNK_BITS, REGION_BYTES};
use super::slot::{FREED, Value, claimed_by};
use super::{Local, Word, words_of};
use crate::arch::{PAGE_BYTES, runs};

/// Up to this length an access is checked word by word.
pub(super) const SHORT_BYTES: usize = 32;

/// With fewer words left, the vector routine is not worth its call.
const SHORT_RUN: usize = 8;

/// A pair's write and read slots.
type Values = [Value; 2];

/// `bytes` cut at each multiple of `unit`.
#[inline(always)]
fn pieces(bytes: Range<usize>, unit: usize) -> impl Iterator<Item = Range<usize>> {
    let mut next = bytes.start;
    std::iter::from_fn(move || {
        let start = next;
        next = (start | (unit - 1)).saturating_add(1).min(bytes.end);
        (start < bytes.end).then_some(start..next)
    })
}

/// Goes through whole words within a page. `judge` gives what a word's pair becomes, and equal
/// pairs after it, or deals with the one word itself and gives `None`.
#[inline(always)]
fn sweep(bytes: Range<usize>, mut judge: impl FnMut(Word, Values) -> Option<Values>) {
    let first = Word::at(bytes.start);
    let count = bytes.len() / WORD_BYTES;
    let load = |word: Word| [word.pair().write.get(), word.pair().read.get()];
    let mut done = 0;
    while done < count {
        let word = first.after(done);
        let old = load(word);
        done += 1;
        let Some(new) = judge(word, old) else {
            continue;
        };
        word.pair().write.change(old[0], new[0]);
        word.pair().read.change(old[1], new[1]);
        let next = first.after(done);
        if count - done >= SHORT_RUN && load(next) == old {
            done += runs::replace(next.pairs(count - done), old.map(|v| v.0), new.map(|v| v.0));
        }
    }
}

/// Whether the pair is all that the word has, and both its cells happen before `access`.
#[inline(always)]
fn is_settled([write, read]: Values, access: Cell, clock: &VectorClock) -> bool {
    write.flags() == 0
        && write.cell().precedes(access, clock)
        && read.cell().precedes(access, clock)
}

/// Checks and remembers a plain access longer than [`SHORT_BYTES`].
#[inline(never)]
pub(super) fn access(
    bytes: Range<usize>,
    kind: AccessKind,
    thread: &ThreadClocks,
    local: &mut Local,
    log: &mut impl FnMut(),
) {
    match kind {
        AccessKind::Read => access_as(bytes, AccessKind::Read, thread, local, log),
        _ => access_as(bytes, AccessKind::Write, thread, local, log),
    }
}

#[inline(always)]
fn access_as(
    bytes: Range<usize>,
    kind: AccessKind,
    thread: &ThreadClocks,
    local: &mut Local,
    log: &mut impl FnMut(),
) {
    let (stamp, clock) = (thread.stamp(), thread.clock());
    let whole = bytes.start.next_multiple_of(WORD_BYTES)..bytes.end / WORD_BYTES * WORD_BYTES;
    for edge in [bytes.start..whole.start, whole.end..bytes.end] {
        for (word, bytes) in words_of(edge) {
            word.access(Cell::new(stamp, kind, bytes), thread, local, &mut *log);
        }
    }
    let access = Cell::new(stamp, kind, Bytes::ALL);
    for page in pieces(whole, PAGE_BYTES) {
        let mut birth_is_seen = None;
        sweep(page, |word, old @ [write, read]| {
            if write.cell().includes(access) || read.cell().includes(access) {
                return Some(old);
            }
            let mut check_birth = || {
                word.use_page();
                word.unseen_birth(clock).is_none()
            };
            if is_settled(old, access, clock)
                && (write.cell().thread() == access.thread()
                    || *birth_is_seen.get_or_insert_with(&mut check_birth))
            {
                log();
                let new = Value::new(access, 0);
                return Some(if access.is_write() {
                    [new, Value::EMPTY]
                } else {
                    [write, new]
                });
            }
            if !word.try_quickly(access, clock, &mut *log) {
                word.update(access, clock, local, &mut *log);
            }
            None
        });
    }
}

/// Says that cells will be put in these pages without a look at them.
pub(crate) fn mark_used(pages: Range<usize>) {
    for page in pieces(pages, PAGE_BYTES) {
        Word::at(page.start).use_page();
    }
}

/// Makes the words of a new small block its thread's own. They are fresh or freed, and lie in one
/// chunk.
#[inline(always)]
pub(crate) fn claim(block: Range<usize>, stamp: Stamp) {
    let (first, count) = (Word::at(block.start), block.len() / WORD_BYTES);
    let (old, new) = ([FREED.to_bits(), 0], [claimed_by(stamp).to_bits(), 0]);
    let pairs = first.pairs(count);
    let done = if count >= 2 * SHORT_RUN {
        runs::replace(pairs, old, new)
    } else {
        0
    };
    for [write, read] in &pairs[done..] {
        write.store(new[0], Ordering::Relaxed);
        read.store(new[1], Ordering::Relaxed);
    }
}

/// What becomes of released memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Afterwards {
    /// Any access is a use after free.
    Freed,
    /// It has no past.
    Clean,
    /// It has no past, and its shadow goes back to the kernel.
    Gone,
}

/// Ends the life of whole words. With a `thread`, that counts as its write to all of them.
#[inline(always)]
pub(crate) fn release(
    bytes: Range<usize>,
    thread: Option<&ThreadClocks>,
    afterwards: Afterwards,
    local: &mut Local,
) {
    if afterwards == Afterwards::Freed {
        return release_words(bytes, thread, FREED, local);
    }
    for region in pieces(bytes, REGION_BYTES) {
        if let Some(first) = Word::existing(region.start).filter(|word| word.region_is_used()) {
            clean_region(region.clone(), thread, local);
            if afterwards == Afterwards::Gone {
                first.discard(region.len());
            }
        }
    }
}

/// Gives the kernel the shadow of memory that has been released.
pub(crate) fn discard(bytes: Range<usize>) {
    for piece in pieces(bytes, 1 << CHUNK_BITS) {
        Word::at(piece.start).discard(piece.len());
    }
}

/// Forgets the past of memory that has a new owner.
pub(crate) fn forget(bytes: Range<usize>, local: &mut Local) {
    let words = bytes.start.next_multiple_of(WORD_BYTES)..bytes.end / WORD_BYTES * WORD_BYTES;
    release(words, None, Afterwards::Clean, local);
}

#[inline(never)]
fn clean_region(bytes: Range<usize>, thread: Option<&ThreadClocks>, local: &mut Local) {
    for page in pieces(bytes, PAGE_BYTES) {
        let first = Word::at(page.start);
        if first.page_is_used() {
            release_words(page.clone(), thread, Cell::EMPTY, local);
            if page.len() == PAGE_BYTES && first.span().is_none_or(|span| span.is_large()) {
                first.stop_using_page();
            }
        }
    }
}

/// The words lie in one chunk.
#[inline(always)]
fn release_words(
    bytes: Range<usize>,
    thread: Option<&ThreadClocks>,
    mark: Cell,
    local: &mut Local,
) {
    let new = [Value::new(mark, 0), Value::EMPTY];
    let writer = thread.map(|thread| {
        (
            Cell::new(thread.stamp(), AccessKind::Write, Bytes::ALL),
            thread.clock(),
        )
    });
    sweep(bytes, |word, old| {
        match writer {
            Some((access, clock)) if is_settled(old, access, clock) => return Some(new),
            None if old[0].flags() == 0 => return Some(new),
            Some((access, clock)) => word.check_release(access.stamp(), clock, local),
            None => {}
        }
        if word.pair().write.get().flags() != 0 {
            word.drop_extras(local);
        }
        word.pair().write.set(new[0]);
        word.pair().read.set(new[1]);
        None
    });
}
