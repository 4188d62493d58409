//! Long accesses, and the start and end of a block's life.
//!
//! Neighbouring words mostly have the same past. So one word is judged, and the vector routine
//! gives the same outcome to the run of equal pairs that follows it.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_engine::{AccessKind, Bytes, Cell, Stamp, ThreadClocks, VectorClock, WORD_BYTES};

use super::map::{CHUNK_BITS, REGION_BYTES};
use super::quick::is_own;
use super::slot::{FREED, LOCKED, MORE_READS, MORE_WRITES, SHEETS, Slot, Value, claimed_by};
use super::{Local, Word, words_of};
use crate::arch::{PAGE_BYTES, runs};

/// Up to this length an access is checked word by word.
pub(super) const SHORT_BYTES: usize = 32;

/// With fewer words left, the vector routine is not worth its call.
const SHORT_RUN: usize = 8;

/// Two planes must agree for a shared run, so this bounds what looking down one of them can waste.
const LONGEST_SHARED_RUN: usize = 128;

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

/// What to do with a word of a sweep.
enum Verdict {
    /// Its pair becomes this, and so do the equal pairs after it.
    Becomes(Values),
    /// This many words, from it on, have been dealt with.
    Done(usize),
}

fn bits(values: Values) -> [u64; 2] {
    values.map(|value| value.0)
}

/// Goes through whole words of one chunk. `judge` also gets how many are left.
#[inline(always)]
fn sweep(bytes: Range<usize>, mut judge: impl FnMut(Word, Values, usize) -> Verdict) {
    let first = Word::at(bytes.start);
    let pairs = first.pairs(bytes.len() / WORD_BYTES);
    let load = |pair: &[AtomicU64; 2]| {
        pair.each_ref()
            .map(|slot| Value(slot.load(Ordering::Acquire)))
    };
    let mut done = 0;
    while let Some(pair) = pairs.get(done) {
        let (word, old, left) = (first.after(done), load(pair), pairs.len() - done);
        done += match judge(word, old, left) {
            Verdict::Done(count) => count,
            Verdict::Becomes(new) if left >= SHORT_RUN && load(&pairs[done + 1]) == old => {
                // If the run is empty, another thread has come by, and the word is judged again.
                runs::replace(&pairs[done..], bits(old), bits(new))
            }
            Verdict::Becomes(new) => {
                word.pair().write.change(old[0], new[0]);
                word.pair().read.change(old[1], new[1]);
                1
            }
        };
    }
}

/// Whether the pair is all that the word has, and both its cells happen before `access`.
#[inline(always)]
fn is_settled([write, read]: Values, access: Cell, clock: &VectorClock) -> bool {
    write.flags() == 0
        && write.cell().precedes(access, clock)
        && read.cell().precedes(access, clock)
}

/// Whether all the word's cells are of one thread, and happen before `access`.
#[inline(always)]
fn is_one_threads_past([write, read]: Values, access: Cell, clock: &VectorClock) -> bool {
    is_own(write, read.cell(), write.cell())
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
        if !access.is_write() && Word::at(page.start).page_is_constant() {
            continue;
        }
        let mut birth_is_seen = None;
        sweep(
            page,
            #[inline(always)]
            |word, old @ [write, read], left| {
                if write.cell().includes(access) || read.cell().includes(access) {
                    return Verdict::Becomes(old);
                }
                let check_birth = || {
                    word.use_page();
                    word.unseen_birth(clock).is_none() && !word.page_is_constant()
                };
                let new = Value::new(access, 0);
                if is_settled(old, access, clock)
                    && (write.cell().thread() == access.thread()
                        || *birth_is_seen.get_or_insert_with(check_birth))
                {
                    log();
                    return Verdict::Becomes(if access.is_write() {
                        [new, Value::EMPTY]
                    } else {
                        [write, new]
                    });
                }
                if !access.is_write()
                    && !write.has(LOCKED | MORE_WRITES)
                    && !write.is_hot()
                    && write.cell().precedes(access, clock)
                {
                    if read.cell().thread() == access.thread() {
                        log();
                        return Verdict::Becomes([write, new]);
                    }
                    let count = renew_shared_run(word, old, left, access, local, log);
                    if count != 0 {
                        return Verdict::Done(count);
                    }
                }
                access_one(word, access, thread, local, log);
                Verdict::Done(1)
            },
        );
    }
}

#[inline(never)]
fn access_one(
    word: Word,
    access: Cell,
    thread: &ThreadClocks,
    local: &mut Local,
    log: &mut impl FnMut(),
) {
    word.access(access, thread, local, log);
}

/// Renews the reads of a run of equal words that other threads read too, if the thread has its
/// cells of them in the second plane or in a sheet. Tells how many words that was.
fn renew_shared_run(
    word: Word,
    pair: Values,
    most: usize,
    read: Cell,
    local: &Local,
    log: &mut impl FnMut(),
) -> usize {
    let own = |slots: &&[Slot]| {
        let first = slots[0].get();
        first.flags() == 0 && first.cell().thread() == read.thread()
    };
    let in_second_plane = pair[0]
        .has(MORE_READS)
        .then(|| word.second_reads(most))
        .filter(own);
    let in_sheet = || {
        pair[0]
            .has(SHEETS)
            .then(|| local.sheets.slots_from(word))?
            .filter(own)
    };
    let Some(slots) = in_second_plane.or_else(in_sheet) else {
        return 0;
    };
    let (old, new) = (slots[0].get(), Value::new(read, 0));
    if old != new {
        log();
    }
    let alike = Slot::replace_run(
        &slots[..slots.len().min(most).min(LONGEST_SHARED_RUN)],
        old,
        old,
    );
    let count = runs::replace(word.pairs(alike), bits(pair), bits(pair));
    if old == new {
        count
    } else {
        Slot::replace_run(&slots[..count], old, new)
    }
}

/// Says that cells will be put in these pages without a look at them.
pub(crate) fn mark_used(pages: Range<usize>) {
    for page in pieces(pages, PAGE_BYTES) {
        Word::at(page.start).start_using_page();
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
    crate::record::forget(words.clone());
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
    if crate::options::get().lockset {
        super::disciplines::forget(bytes.clone(), local);
    }
    let new = [Value::new(mark, 0), Value::EMPTY];
    let writer = thread.map(|thread| {
        (
            Cell::new(thread.stamp(), AccessKind::Write, Bytes::ALL),
            thread.clock(),
        )
    });
    sweep(
        bytes,
        #[inline(always)]
        |word, old, _| {
            match writer {
                Some((access, clock)) if is_settled(old, access, clock) => {
                    return Verdict::Becomes(new);
                }
                None if old[0].flags() == 0 => return Verdict::Becomes(new),
                Some((access, clock)) if is_one_threads_past(old, access, clock) => {}
                Some((access, clock)) => word.check_release(access.stamp(), clock, local),
                None => {}
            }
            if word.pair().write.get().flags() != 0 {
                word.drop_extras(writer.is_some(), local);
            }
            word.pair().write.set(new[0]);
            word.pair().read.set(new[1]);
            Verdict::Done(1)
        },
    );
}
