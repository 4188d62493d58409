//! The reads of memory that many threads read at once.
//!
//! Each further reader keeps its cells in sheets of its own, so readers take no lock, share no
//! cache line and never walk each other's cells. A writer walks all the sheets of the word's
//! block. Sheets stay with their block and their thread id for good.

use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering};

use racewarden_engine::{Cell, VectorClock, WORD_BYTES};
use rustc_hash::FxHashMap;

use super::simple::are_written;
use super::slot::{LOCKED, MORE_WRITES, SHEETS, Slot, Value};
use super::{Conflicts, Word};

pub(super) const SHEET_WORDS: usize = 64;

/// One cell for each word of a block.
pub(super) struct Sheet {
    /// The number of the block.
    block: usize,
    cells: [Slot; SHEET_WORDS],
    /// The block's next sheet, of any thread.
    next: AtomicPtr<Sheet>,
    /// The same thread's sheet for older cells that hold other bytes.
    older: AtomicPtr<Sheet>,
}

fn follow(link: &AtomicPtr<Sheet>) -> Option<&'static Sheet> {
    // SAFETY: a link is null, or a sheet that `Sheet::new` leaked.
    unsafe { link.load(Ordering::Acquire).as_ref() }
}

impl Sheet {
    #[cold]
    fn new(word: Word) -> &'static Self {
        let sheet: &'static Self = Box::leak(Box::new(Self {
            block: block_of(word),
            cells: std::array::from_fn(|_| Slot::default()),
            next: AtomicPtr::new(null_mut()),
            older: AtomicPtr::new(null_mut()),
        }));
        word.sheets()
            .update(Ordering::Release, Ordering::Relaxed, |head| {
                sheet.next.store(head, Ordering::Relaxed);
                std::ptr::from_ref(sheet).cast_mut()
            });
        sheet
    }

    #[inline(always)]
    fn slot(&self, word: Word) -> &Slot {
        &self.cells[word.address() / WORD_BYTES % SHEET_WORDS]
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

/// One thread id's newest sheet of each block.
#[derive(Default)]
pub(crate) struct Sheets {
    /// By block and kind.
    all: FxHashMap<(usize, u8), &'static Sheet>,
    /// Some of those for reads, by the low bits of their blocks. Each entry is one word, so a leaf
    /// function may read it while a signal handler changes it.
    recent: Option<Box<[Option<&'static Sheet>; RECENT_SHEETS]>>,
}

const RECENT_SHEETS: usize = 512;

/// A thread has this kind of sheet for reads, and one more for each variant of access to hot words.
const FOR_READS: u8 = 0;

#[inline(always)]
fn block_of(word: Word) -> usize {
    word.address() / (SHEET_WORDS * WORD_BYTES)
}

impl Sheets {
    /// Remembers a read that has been checked.
    pub(super) fn add(&mut self, word: Word, access: Cell, clock: &VectorClock) {
        self.add_at(FOR_READS, word, access, clock);
    }

    /// Remembers an access to a hot word, and gives the slot that it is in.
    pub(super) fn add_atomic(
        &mut self,
        word: Word,
        access: Cell,
        clock: &VectorClock,
    ) -> &'static Slot {
        self.add_at(
            FOR_READS + 1 + super::hot::variant(access),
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
            .or_insert_with(|| Sheet::new(word));
        add_to(newest, word, access, clock);
        newest.slot(word)
    }

    /// The sheet for reads of `word`, which is a recent one from here on.
    #[inline(always)]
    fn find(&mut self, word: Word) -> Option<&'static Sheet> {
        let sheet = *self.all.get(&(block_of(word), FOR_READS))?;
        self.recent.get_or_insert_with(no_recent_sheets)[sheet.block % RECENT_SHEETS] = Some(sheet);
        Some(sheet)
    }

    /// The thread's slot for reads of `word`, if that is in a recent sheet.
    #[inline(always)]
    pub(super) fn recent_slot(&self, word: Word) -> Option<&'static Slot> {
        let sheet = self.recent.as_ref()?[block_of(word) % RECENT_SHEETS]?;
        (sheet.block == block_of(word)).then(|| sheet.slot(word))
    }

    /// The thread's slots from `word` to the end of its block.
    pub(super) fn slots_from(&self, word: Word) -> Option<&'static [Slot]> {
        let sheet = self.all.get(&(block_of(word), FOR_READS))?;
        Some(&sheet.cells[word.address() / WORD_BYTES % SHEET_WORDS..])
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }
}

/// Out of line, or its caller's frame would have room for the table.
#[cold]
#[inline(never)]
fn no_recent_sheets() -> Box<[Option<&'static Sheet>; RECENT_SHEETS]> {
    Box::new([None; RECENT_SHEETS])
}

fn add_to(newest: &'static Sheet, word: Word, access: Cell, clock: &VectorClock) {
    let mut kept = access;
    let mut spilled = newest.slot(word).get().cell();
    spilled.meet(access, &mut kept, clock, |_| {});
    let mut sheet = newest;
    while !spilled.is_empty() {
        sheet = sheet.older_or_new(word);
        let mut older = sheet.slot(word).get().cell();
        older.meet(access, &mut kept, clock, |_| {});
        sheet.slot(word).set_cell(spilled);
        spilled = older.beside(spilled);
    }
    newest.slot(word).set_cell(kept);
}

impl Word {
    /// Deals with a read that only renews the thread's cell in a recent sheet. It calls nothing.
    #[inline(always)]
    pub(crate) fn try_recent_sheet(
        self,
        access: Cell,
        clock: &VectorClock,
        sheets: &Sheets,
        log: impl FnOnce(),
    ) -> bool {
        let write = self.pair().write.get();
        let slot = write
            .has(SHEETS)
            .then(|| sheets.recent_slot(self))
            .flatten();
        slot.is_some_and(|slot| self.try_renewing(slot, write, access, clock, log))
    }

    /// Deals with a read by a thread that has a sheet of the word's block.
    #[inline(always)]
    pub(super) fn try_sheet(
        self,
        access: Cell,
        clock: &VectorClock,
        sheets: &mut Sheets,
        mut log: impl FnMut(),
    ) -> bool {
        let write = self.pair().write.get();
        let Some(sheet) = write.has(SHEETS).then(|| sheets.find(self)).flatten() else {
            return false;
        };
        if self.try_renewing(sheet.slot(self), write, access, clock, &mut log) {
            return true;
        }
        let is_first = sheet.slot(self).get() == Value::EMPTY;
        if is_first
            && (write.has(LOCKED | MORE_WRITES) || !are_written(write, Value::EMPTY, access))
            || !self.writes_allow(write, access, clock)
        {
            return false;
        }
        log();
        if is_first {
            // A writer locks the word and then sweeps the sheets, so one of the two sees the other.
            sheet.slot(self).0.swap(access.to_bits(), Ordering::SeqCst);
            return self.pair().write.0.load(Ordering::SeqCst) == write.0;
        }
        add_to(sheet, self, access, clock);
        true
    }

    pub(super) fn sheet_slots(self) -> impl Iterator<Item = &'static Slot> {
        let sheets = std::iter::successors(follow(self.sheets()), |sheet| follow(&sheet.next));
        sheets.map(move |sheet| sheet.slot(self))
    }

    /// Lets every reader's cell meet a write, and tells whether any is left.
    pub(super) fn sweep_sheets(
        self,
        write: Cell,
        clock: &VectorClock,
        conflicts: &mut Conflicts,
    ) -> bool {
        let mut any_left = false;
        for slot in self.sheet_slots() {
            let old = slot.get();
            let mut cell = old.cell();
            cell.meet(write, &mut { write }, clock, |read| {
                conflicts.race(self, write, read)
            });
            slot.change(old, Value::new(cell, 0));
            any_left |= !cell.is_empty();
        }
        any_left
    }

    /// Clears what the sheets hold from before the memory was last reused.
    #[cold]
    pub(super) fn wipe_sheets(self) {
        for slot in self.sheet_slots() {
            slot.change(slot.get(), Value::EMPTY);
        }
    }
}
