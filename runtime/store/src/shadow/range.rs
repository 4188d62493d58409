//! Long accesses, and the start and end of a block's life.
//!
//! Neighbouring words mostly have the same history. So one word is judged, and the vector routine
//! gives the same outcome to the run of equal cells that follows it.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_engine::time::Epoch;
use racewarden_engine::{AccessKind, Bytes, Cell, ThreadClocks, VectorClock, WORD_BYTES};
use racewarden_sys::arch::{PAGE_BYTES, runs};

use super::map::REGION_BYTES;
use super::slot::{
    FREED, LOCKED, MARKED, MORE_READS, MORE_WRITES, READ_SETS, Slot, Value, claimed_by,
};
use super::unlocked::is_own;
use super::{Cause, Local, Word, words_of};
use crate::blocks::Span;
use crate::map::{CHUNK_BYTES, pieces};

/// Up to this length an access is checked word by word.
pub(super) const SHORT_BYTES: usize = 32;

/// With fewer words left, the vector routine is not worth its call.
const SHORT_RUN: usize = 8;

/// Two planes must agree for a shared run, so this bounds what looking down one of them can waste.
const LONGEST_SHARED_RUN: usize = 128;

/// The primary write and read slots.
type Values = [Value; 2];

/// What to do with a word of a sweep.
enum Verdict {
    /// Its primary cells become these, and so do the equal cells after it.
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
    let primaries = first.primaries(bytes.len() / WORD_BYTES);
    let load = |primary: &[AtomicU64; 2]| {
        primary
            .each_ref()
            .map(|slot| Value(slot.load(Ordering::Acquire)))
    };
    let mut done = 0;
    while let Some(primary) = primaries.get(done) {
        let (word, old, left) = (first.after(done), load(primary), primaries.len() - done);
        done += match judge(word, old, left) {
            Verdict::Done(count) => count,
            Verdict::Becomes(new) if left >= SHORT_RUN && load(&primaries[done + 1]) == old => {
                // If the run is empty, another thread has come by, and the word is judged again.
                runs::replace(&primaries[done..], bits(old), bits(new))
            }
            Verdict::Becomes(new) => {
                word.primary().write.change(old[0], new[0]);
                word.primary().read.change(old[1], new[1]);
                1
            }
        };
    }
}

/// Whether the primary cells are all that the word has, and both its cells happen before `access`.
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
    let (epoch, clock) = (thread.epoch(), thread.clock());
    let whole = bytes.start.next_multiple_of(WORD_BYTES)..bytes.end / WORD_BYTES * WORD_BYTES;
    for edge in [bytes.start..whole.start, whole.end..bytes.end] {
        for (word, bytes) in words_of(edge) {
            word.access(Cell::new(epoch, kind, bytes), thread, local, &mut *log);
        }
    }
    let access = Cell::new(epoch, kind, Bytes::ALL);
    for page in pieces(whole, PAGE_BYTES) {
        if !access.is_write() && Word::at(page.start).page_is_constant() {
            continue;
        }
        let mut is_live = None;
        sweep(
            page,
            #[inline(always)]
            |word, old @ [write, read], left| {
                if write.cell().subsumes(access) || read.cell().subsumes(access) {
                    return Verdict::Becomes(old);
                }
                let check_lifetime = || {
                    word.use_page();
                    word.check_lifetime(clock).is_none() && !word.page_is_constant()
                };
                let new = Value::new(access, 0);
                if is_settled(old, access, clock)
                    && (write.cell().thread() == access.thread()
                        || *is_live.get_or_insert_with(check_lifetime))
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
                    && !write.is_contended()
                    && write.cell().precedes(access, clock)
                {
                    if read.cell().thread() == access.thread() {
                        log();
                        return Verdict::Becomes([write, new]);
                    }
                    let count = replace_shared_run(word, old, left, access, local, log);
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

/// Replaces the reads of a run of equal words that other threads read too, if the thread has its
/// cells of them in the overflow slot or in a read set. Tells how many words that was.
fn replace_shared_run(
    word: Word,
    primary: Values,
    most: usize,
    read: Cell,
    local: &Local,
    log: &mut impl FnMut(),
) -> usize {
    let own = |slots: &&[Slot]| {
        let first = slots[0].get();
        first.flags() == 0 && first.cell().thread() == read.thread()
    };
    let in_overflow = primary[0]
        .has(MORE_READS)
        .then(|| word.overflow_reads(most))
        .filter(own);
    let in_read_set = || {
        primary[0]
            .has(READ_SETS)
            .then(|| local.read_sets.slots_from(word))?
            .filter(own)
    };
    let Some(slots) = in_overflow.or_else(in_read_set) else {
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
    let count = runs::replace(word.primaries(alike), bits(primary), bits(primary));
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
pub fn claim(block: Range<usize>, epoch: Epoch) {
    let (first, count) = (Word::at(block.start), block.len() / WORD_BYTES);
    let (old, new) = ([FREED.to_bits(), 0], [claimed_by(epoch).to_bits(), 0]);
    let primaries = first.primaries(count);
    let done = if count >= 2 * SHORT_RUN {
        runs::replace(primaries, old, new)
    } else {
        0
    };
    for [write, read] in &primaries[done..] {
        write.store(new[0], Ordering::Relaxed);
        read.store(new[1], Ordering::Relaxed);
    }
}

/// What becomes of released memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Afterwards {
    /// Any access is a use after free.
    Freed,
    /// It has no history.
    Clean,
    /// It has no history, and its shadow goes back to the kernel.
    Gone,
}

/// Ends the life of whole words. With a `thread`, that counts as its write to all of them.
#[inline(always)]
pub fn clear(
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
    for piece in pieces(bytes, CHUNK_BYTES) {
        Word::at(piece.start).discard(piece.len());
    }
}

/// The parts of `bytes` that lie in pages which may have cells.
pub fn used_pages(bytes: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let regions = pieces(bytes, REGION_BYTES)
        .filter(|it| Word::existing(it.start).is_some_and(Word::region_is_used));
    regions
        .flat_map(|it| pieces(it, PAGE_BYTES))
        .filter(|it| Word::at(it.start).page_is_used())
}

#[inline(never)]
fn clean_region(bytes: Range<usize>, thread: Option<&ThreadClocks>, local: &mut Local) {
    for page in pieces(bytes, PAGE_BYTES) {
        let first = Word::at(page.start);
        if first.page_is_used() {
            release_words(page.clone(), thread, Cell::EMPTY, local);
            if page.len() == PAGE_BYTES && Span::at(page.start).is_none_or(|span| span.is_large()) {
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
            Cell::new(thread.epoch(), AccessKind::Write, Bytes::ALL),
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
                Some((access, clock)) => word.check_release(access.epoch(), clock, local),
                None => {}
            }
            if word.is_marked() {
                local.conflicts.note(word, Bytes::ALL, Cause::Mark);
            }
            if word.primary().write.get().flags() & !MARKED != 0 {
                word.drop_lists(local);
            }
            word.primary().write.set(new[0]);
            word.primary().read.set(new[1]);
            Verdict::Done(1)
        },
    );
}
