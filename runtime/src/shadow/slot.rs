//! A stored cell, and the flags kept in its spare bits.

use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_engine::{AccessKind, Bytes, Cell, Epoch, Stamp, ThreadId};

// These flags live in a pair's write slot, so a reader can store its own cell without losing them.

/// A thread is changing the word's cells.
pub(super) const LOCKED: u64 = 1 << 10;
/// The second write slot is in use.
pub(super) const MORE_WRITES: u64 = 1 << 11;
/// The second read slot is in use.
pub(super) const MORE_READS: u64 = 1 << 12;
/// Readers' sheets hold cells of this word.
pub(super) const SHEETS: u64 = 1 << 13;
/// A lock or an atomic object lies in this word.
pub(super) const OBJECTS: u64 = 1 << 14;
/// Without `SHEETS`: the word has cells beyond its pair, and all its cells are of the thread that has
/// this slot. The newest is in the pair, and some of those beyond may be out of date.
pub(super) const PRIVATE: u64 = 1 << 15;
/// The cells in the sheets are all atomic, and may be writes. See `hot`.
pub(super) const HOT: u64 = SHEETS | PRIVATE;

/// In a second slot: its upper bits are the address of a list, not a cell.
pub(super) const LISTED: u64 = 1 << 15;

/// Beside `LISTED`: the listed cells are all of the thread whose cell is in the pair, and no newer.
pub(super) const ONE_THREAD: u64 = 1;

const _: () =
    assert!(LOCKED | MORE_WRITES | MORE_READS | SHEETS | OBJECTS | PRIVATE == Cell::SPARE);

/// The write cell of a freed block. Every access races with it, so none takes a quick path.
pub(super) const FREED: Cell = Cell::new(Stamp::NEVER, AccessKind::Write, Bytes::ALL);

/// The read slot of a word that cannot be written. It stands for every read and races with nothing.
pub(super) const CONSTANT: Value =
    Value::new(Cell::new(Stamp::ORIGIN, AccessKind::Read, Bytes::ALL), 0);

/// The write cell of a new block. It holds no byte, and only marks the word as its thread's own.
pub(super) const fn claimed_by(stamp: Stamp) -> Cell {
    Cell::new(stamp, AccessKind::Write, Bytes(0))
}

const THREAD: u64 = Stamp::new(ThreadId(u16::MAX), Epoch(0)).to_bits();

/// What a slot holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Value(pub u64);

impl Value {
    pub(super) const EMPTY: Self = Self(0);

    #[inline(always)]
    pub(super) const fn new(cell: Cell, flags: u64) -> Self {
        Self(cell.to_bits() | flags)
    }

    #[inline(always)]
    pub(super) const fn cell(self) -> Cell {
        Cell::from_bits(self.0)
    }

    #[inline(always)]
    pub(super) const fn flags(self) -> u64 {
        self.0 & Cell::SPARE
    }

    /// Whether this is a cell of the thread of `access`, with no flag.
    #[inline(always)]
    pub(super) const fn is_bare_and_own(self, access: Cell) -> bool {
        self.is_own_without(access, Cell::SPARE)
    }

    /// Whether this is a cell of the thread of `access`, with none of `flags`.
    #[inline(always)]
    pub(super) const fn is_own_without(self, access: Cell, flags: u64) -> bool {
        (self.0 ^ access.to_bits()) & (THREAD | flags) == 0
    }

    #[inline(always)]
    pub(super) const fn differs_in_epoch_at_most(self, cell: Cell) -> bool {
        const EPOCH: u64 = Stamp::new(ThreadId(0), Epoch(u32::MAX)).to_bits();
        (self.0 ^ cell.to_bits()) & !EPOCH == 0
    }

    /// Whether this is a list that has nothing but older cells of the pair's thread.
    #[inline(always)]
    pub(super) const fn is_list_of_one_thread(self) -> bool {
        self.0 & (LISTED | ONE_THREAD) == LISTED | ONE_THREAD
    }

    #[inline(always)]
    pub(super) const fn is_private(self) -> bool {
        self.0 & HOT == PRIVATE
    }

    #[inline(always)]
    pub(super) const fn is_hot(self) -> bool {
        self.0 & HOT == HOT
    }

    /// Whether any of `flags` is set.
    #[inline(always)]
    pub(super) const fn has(self, flags: u64) -> bool {
        self.0 & flags != 0
    }
}

#[derive(Default)]
#[repr(transparent)]
pub(super) struct Slot(pub AtomicU64);

impl Slot {
    #[inline(always)]
    pub(super) fn get(&self) -> Value {
        Value(self.0.load(Ordering::Acquire))
    }

    #[inline(always)]
    pub(super) fn set(&self, value: Value) {
        self.0.store(value.0, Ordering::Release);
    }

    #[inline(always)]
    pub(super) fn set_cell(&self, cell: Cell) {
        self.set(Value::new(cell, 0));
    }

    /// Sets the leading slots that hold `old` to `new`, and tells how many there were.
    pub(super) fn replace_run(slots: &[Self], old: Value, new: Value) -> usize {
        // SAFETY: a `Slot` is an `AtomicU64`.
        let words: &[AtomicU64] =
            unsafe { std::slice::from_raw_parts(slots.as_ptr().cast(), slots.len()) };
        let done = 2 * crate::arch::runs::replace(words.as_chunks().0, [old.0; 2], [new.0; 2]);
        let odd = slots
            .get(done)
            .filter(|slot| slot.get() == old)
            .inspect(|slot| slot.change(old, new));
        done + usize::from(odd.is_some())
    }

    /// Stores `new` unless it is `old`, which leaves the slot to an owner who is renewing it.
    #[inline(always)]
    pub(super) fn change(&self, old: Value, new: Value) {
        if new != old {
            self.set(new);
        }
    }
}
