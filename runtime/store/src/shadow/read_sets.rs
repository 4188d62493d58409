//! The reads of memory that many threads read at once.
//!
//! Each further reader keeps its cells in read sets of its own, so readers take no lock, share no
//! cache line and never walk each other's cells. A writer walks all the read sets of the word's
//! block. ReadSets stay with their block and their thread id for good.

use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering};

use racewarden_engine::{Cell, VectorClock, WORD_BYTES};
use rustc_hash::FxHashMap;

use super::common::are_written;
use super::slot::{LOCKED, MORE_WRITES, READ_SETS, Slot, Value};
use super::{Encounters, Word};

pub(super) const BLOCK_WORDS: usize = 64;

/// One cell for each word of a block.
pub(super) struct ReadSet {
    /// The number of the block.
    block: usize,
    cells: [Slot; BLOCK_WORDS],
    /// The block's next read set, of any thread.
    next: AtomicPtr<ReadSet>,
    /// The same thread's read set for older cells that hold other bytes.
    older: AtomicPtr<ReadSet>,
}

fn follow(link: &AtomicPtr<ReadSet>) -> Option<&'static ReadSet> {
    // SAFETY: a link is null, or a read set that `ReadSet::new` leaked.
    unsafe { link.load(Ordering::Acquire).as_ref() }
}

impl ReadSet {
    #[cold]
    fn new(word: Word) -> &'static Self {
        let read_set: &'static Self = Box::leak(Box::new(Self {
            block: block_of(word),
            cells: std::array::from_fn(|_| Slot::default()),
            next: AtomicPtr::new(null_mut()),
            older: AtomicPtr::new(null_mut()),
        }));
        word.read_sets()
            .update(Ordering::Release, Ordering::Relaxed, |head| {
                read_set.next.store(head, Ordering::Relaxed);
                std::ptr::from_ref(read_set).cast_mut()
            });
        read_set
    }

    #[inline(always)]
    fn slot(&self, word: Word) -> &Slot {
        &self.cells[word.address() / WORD_BYTES % BLOCK_WORDS]
    }

    fn older_or_new(&self, word: Word) -> &'static Self {
        follow(&self.older).unwrap_or_else(|| {
            let older = Self::new(word);
            self.older
                .store(std::ptr::from_ref(older).cast_mut(), Ordering::Release);
            older
        })
    }
}

/// One thread id's newest read set of each block.
#[derive(Default)]
pub struct ReadSets {
    /// By block and kind.
    all: FxHashMap<(usize, u8), &'static ReadSet>,
    /// Some of those for reads, by the low bits of their blocks. Each entry is one word, so a leaf
    /// function may read it while a signal handler changes it.
    recent: Option<Box<[Option<&'static ReadSet>; RECENT_READ_SETS]>>,
}

const RECENT_READ_SETS: usize = 512;

/// A thread has this kind of read set for reads, and one more for each variant of access to contended words.
const FOR_READS: u8 = 0;

#[inline(always)]
fn block_of(word: Word) -> usize {
    word.address() / (BLOCK_WORDS * WORD_BYTES)
}

impl ReadSets {
    /// Remembers a read that has been checked.
    pub(super) fn add(&mut self, word: Word, access: Cell, clock: &VectorClock) {
        self.add_at(FOR_READS, word, access, clock);
    }

    /// Remembers an access to a contended word, and gives the slot that it is in.
    pub(super) fn add_atomic(
        &mut self,
        word: Word,
        access: Cell,
        clock: &VectorClock,
    ) -> &'static Slot {
        self.add_at(
            FOR_READS + 1 + super::contended::variant(access),
            word,
            access,
            clock,
        )
    }

    #[inline(always)]
    fn add_at(&mut self, kind: u8, word: Word, access: Cell, clock: &VectorClock) -> &'static Slot {
        let newest = *self
            .all
            .entry((block_of(word), kind))
            .or_insert_with(|| ReadSet::new(word));
        add_to(newest, word, access, clock);
        newest.slot(word)
    }

    /// The read set for reads of `word`, which is a recent one from here on.
    #[inline(always)]
    fn find(&mut self, word: Word) -> Option<&'static ReadSet> {
        let read_set = *self.all.get(&(block_of(word), FOR_READS))?;
        self.recent.get_or_insert_with(no_recent_read_sets)[read_set.block % RECENT_READ_SETS] =
            Some(read_set);
        Some(read_set)
    }

    /// The thread's slot for reads of `word`, if that is in a recent read set.
    #[inline(always)]
    pub(super) fn recent_slot(&self, word: Word) -> Option<&'static Slot> {
        let read_set = self.recent.as_ref()?[block_of(word) % RECENT_READ_SETS]?;
        (read_set.block == block_of(word)).then(|| read_set.slot(word))
    }

    /// The thread's slots from `word` to the end of its block.
    pub(super) fn slots_from(&self, word: Word) -> Option<&'static [Slot]> {
        let read_set = self.all.get(&(block_of(word), FOR_READS))?;
        Some(&read_set.cells[word.address() / WORD_BYTES % BLOCK_WORDS..])
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }
}

/// Out of line, or its caller's frame would have room for the table.
#[cold]
#[inline(never)]
fn no_recent_read_sets() -> Box<[Option<&'static ReadSet>; RECENT_READ_SETS]> {
    Box::new([None; RECENT_READ_SETS])
}

fn add_to(newest: &'static ReadSet, word: Word, access: Cell, clock: &VectorClock) {
    let mut kept = access;
    let mut spilled = newest.slot(word).get().cell();
    spilled.check_and_update(access, &mut kept, clock, |_| {});
    let mut read_set = newest;
    while !spilled.is_empty() {
        read_set = read_set.older_or_new(word);
        let mut older = read_set.slot(word).get().cell();
        older.check_and_update(access, &mut kept, clock, |_| {});
        read_set.slot(word).set_cell(spilled);
        spilled = older.without_subsumed_in_thread(spilled);
    }
    newest.slot(word).set_cell(kept);
}

impl Word {
    /// Deals with a read that only replaces the thread's cell in a recent read set. It calls nothing.
    #[inline(always)]
    pub(super) fn try_recent_read_set(
        self,
        access: Cell,
        clock: &VectorClock,
        read_sets: &ReadSets,
        log: impl FnOnce(),
    ) -> bool {
        let write = self.primary().write.get();
        let slot = write
            .has(READ_SETS)
            .then(|| read_sets.recent_slot(self))
            .flatten();
        slot.is_some_and(|slot| self.try_replacing(slot, write, access, clock, log))
    }

    /// Deals with a read by a thread that has a read set of the word's block.
    #[inline(always)]
    pub(super) fn try_read_set(
        self,
        access: Cell,
        clock: &VectorClock,
        read_sets: &mut ReadSets,
        mut log: impl FnMut(),
    ) -> bool {
        let write = self.primary().write.get();
        let Some(read_set) = write.has(READ_SETS).then(|| read_sets.find(self)).flatten() else {
            return false;
        };
        if self.try_replacing(read_set.slot(self), write, access, clock, &mut log) {
            return true;
        }
        let is_first = read_set.slot(self).get() == Value::EMPTY;
        if is_first
            && (write.has(LOCKED | MORE_WRITES) || !are_written(write, Value::EMPTY, access))
            || !self.writes_allow(write, access, clock)
        {
            return false;
        }
        log();
        if is_first {
            // A writer locks the word and then sweeps the read sets, so one of the two sees the other.
            read_set
                .slot(self)
                .0
                .swap(access.to_bits(), Ordering::SeqCst);
            return self.primary().write.0.load(Ordering::SeqCst) == write.0;
        }
        add_to(read_set, self, access, clock);
        true
    }

    pub(super) fn read_set_slots(self) -> impl Iterator<Item = &'static Slot> {
        let read_sets =
            std::iter::successors(follow(self.read_sets()), |read_set| follow(&read_set.next));
        read_sets.map(move |read_set| read_set.slot(self))
    }

    /// Lets every reader's cell meet a write, and tells whether any is left.
    pub(super) fn sweep_read_sets(
        self,
        write: Cell,
        clock: &VectorClock,
        conflicts: &mut Encounters,
    ) -> bool {
        let mut any_left = false;
        for slot in self.read_set_slots() {
            let old = slot.get();
            let mut cell = old.cell();
            cell.check_and_update(write, &mut { write }, clock, |read| {
                conflicts.race(self, write, read)
            });
            slot.change(old, Value::new(cell, 0));
            any_left |= !cell.is_empty();
        }
        any_left
    }

    /// Clears what the read sets hold from before the memory was last reused.
    #[cold]
    pub(super) fn wipe_read_sets(self) {
        for slot in self.read_set_slots() {
            slot.change(slot.get(), Value::EMPTY);
        }
    }
}
