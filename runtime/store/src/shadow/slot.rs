//! A stored cell, and the flags kept in its spare bits.

use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_engine::time::{Epoch, Timestamp};
use racewarden_engine::{AccessKind, Bytes, Cell, ThreadId};

// These flags live in the primary write slot, so a reader can store its own cell without losing them.

/// A thread is changing the word's cells.
pub(super) const LOCKED: u64 = 1 << 10;
/// The overflow write slot is in use.
pub(super) const MORE_WRITES: u64 = 1 << 11;
/// The overflow read slot is in use.
pub(super) const MORE_READS: u64 = 1 << 12;
/// Readers' read sets hold cells of this word.
pub(super) const READ_SETS: u64 = 1 << 13;
/// A plain write to the word must be told of. See [`Word::mark`](super::Word::mark).
pub(super) const MARKED: u64 = 1 << 14;
/// Without `READ_SETS`: the word has cells beyond its primary cells, and all its cells are of the thread that has
/// this slot. The newest is in the primary cells, and some of those beyond may be out of date.
pub(super) const PRIVATE: u64 = 1 << 15;
/// The cells in the read sets are all atomic, and may be writes. See `contended`.
pub(super) const CONTENDED: u64 = READ_SETS | PRIVATE;

/// In an overflow slot: its upper bits are the address of a list, not a cell.
pub(super) const LISTED: u64 = 1 << 15;

/// Beside `LISTED`: the listed cells are all of the thread whose cell is in the primary cells, and no newer.
pub(super) const ONE_THREAD: u64 = 1;

const _: () =
    assert!(LOCKED | MORE_WRITES | MORE_READS | READ_SETS | MARKED | PRIVATE == Cell::SPARE);

/// The write cell of a freed block. Every access races with it, so none takes a fast path.
pub(super) const FREED: Cell = Cell::new(Epoch::NEVER, AccessKind::Write, Bytes::ALL);

/// The read slot of a word that cannot be written. It subsumes every read and races with nothing.
pub(super) const CONSTANT: Value =
    Value::new(Cell::new(Epoch::ORIGIN, AccessKind::Read, Bytes::ALL), 0);

/// The write cell of a new block. It holds no byte, and only marks the word as its thread's own.
pub(super) const fn claimed_by(epoch: Epoch) -> Cell {
    Cell::new(epoch, AccessKind::Write, Bytes(0))
}

const THREAD: u64 = Epoch::new(ThreadId(u16::MAX), Timestamp(0)).to_bits();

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
    pub(super) const fn differs_in_timestamp_at_most(self, cell: Cell) -> bool {
        const TIMESTAMP: u64 = Epoch::new(ThreadId(0), Timestamp(u32::MAX)).to_bits();
        (self.0 ^ cell.to_bits()) & !TIMESTAMP == 0
    }

    /// Whether this is a list that has nothing but older cells of the primary cell's thread.
    #[inline(always)]
    pub(super) const fn is_list_of_one_thread(self) -> bool {
        self.0 & (LISTED | ONE_THREAD) == LISTED | ONE_THREAD
    }

    #[inline(always)]
    pub(super) const fn is_private(self) -> bool {
        self.0 & CONTENDED == PRIVATE
    }

    #[inline(always)]
    pub(super) const fn is_contended(self) -> bool {
        self.0 & CONTENDED == CONTENDED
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
        let done =
            2 * racewarden_sys::arch::runs::replace(words.as_chunks().0, [old.0; 2], [new.0; 2]);
        let odd = slots
            .get(done)
            .filter(|slot| slot.get() == old)
            .inspect(|slot| slot.change(old, new));
        done + usize::from(odd.is_some())
    }

    /// Stores `new` unless it is `old`, which leaves the slot to an owner who is replacing it.
    #[inline(always)]
    pub(super) fn change(&self, old: Value, new: Value) {
        if new != old {
            self.set(new);
        }
    }
}
