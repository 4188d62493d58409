//! Shadow cells: what is remembered of an access, when two race, and when one may be forgotten.
//!
//! ```text
//!  63           32 31    16 15   10    9       8     7     0
//! |     timestamp     | thread | spare | write | atomic | bytes |
//! ```

use std::fmt;

use crate::time::{Epoch, ThreadId, VectorClock};

/// A cell describes an access within one aligned word of this many bytes.
pub const WORD_BYTES: usize = 8;

/// A set of bytes of one word. Bit 0 is the lowest address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bytes(pub u8);

impl Bytes {
    /// The whole word.
    pub const ALL: Self = Self(u8::MAX);

    /// The bytes of `start..end` that lie in the word of `start`.
    #[inline(always)]
    pub const fn first_of(start: usize, end: usize) -> Self {
        let len = end - start;
        let len = if len < WORD_BYTES { len } else { WORD_BYTES };
        Self((((1u32 << len) - 1) << (start % WORD_BYTES)) as u8)
    }

    /// The offset of the lowest byte in the set.
    #[inline]
    pub const fn lowest(self) -> usize {
        self.0.trailing_zeros() as usize
    }
}

/// What an access does. The values are the bits that it sets in a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u16)]
#[allow(missing_docs)]
pub enum AccessKind {
    Read = 0,
    AtomicRead = Cell::ATOMIC as u16,
    Write = Cell::WRITE as u16,
    AtomicWrite = (Cell::WRITE | Cell::ATOMIC) as u16,
}

impl AccessKind {
    /// The kind with these two properties.
    #[inline(always)]
    pub const fn new(is_write: bool, is_atomic: bool) -> Self {
        // A table, as a branch on the kinds of a trace's events cannot be predicted.
        [
            [Self::Read, Self::AtomicRead],
            [Self::Write, Self::AtomicWrite],
        ][is_write as usize][is_atomic as usize]
    }
}

/// One thread's accesses of one kind, in one timestamp, to some bytes of a word.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Cell(u64);

impl Cell {
    /// No access.
    pub const EMPTY: Self = Self(0);
    /// The bits that hold the [`Bytes`].
    pub const BYTES: u64 = u8::MAX as u64;
    /// The bit of an atomic access.
    pub const ATOMIC: u64 = 1 << 8;
    /// The bit of a write.
    pub const WRITE: u64 = 1 << 9;
    /// Bits that are 0 in every cell, for the use of whoever stores it.
    pub const SPARE: u64 = 0b11_1111 << 10;

    /// An access to `bytes`, of which there is at least one.
    #[inline(always)]
    pub const fn new(epoch: Epoch, kind: AccessKind, bytes: Bytes) -> Self {
        // Clearing the epoch's zeros shows the compiler the kind, which it can then fold.
        Self(Epoch::from_bits(epoch.to_bits()).to_bits() | kind as u64 | bytes.0 as u64)
    }

    /// The cell as one word.
    #[inline(always)]
    pub const fn to_bits(self) -> u64 {
        self.0
    }

    /// The cell in a word, whatever its spare bits hold.
    #[inline(always)]
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits & !Self::SPARE)
    }

    /// Who made the access, and when.
    #[inline(always)]
    pub const fn epoch(self) -> Epoch {
        Epoch::from_bits(self.0)
    }

    /// Who made the access.
    #[inline(always)]
    pub const fn thread(self) -> ThreadId {
        self.epoch().thread()
    }

    /// The bytes accessed.
    #[inline(always)]
    pub const fn bytes(self) -> Bytes {
        Bytes(self.0 as u8)
    }

    /// The bytes that both cells hold.
    #[inline(always)]
    pub const fn overlap(self, other: Self) -> Bytes {
        Bytes((self.0 & other.0) as u8)
    }

    /// What the access did.
    #[inline]
    pub const fn kind(self) -> AccessKind {
        AccessKind::new(self.is_write(), self.is_atomic())
    }

    /// Whether this is [`Cell::EMPTY`].
    #[inline(always)]
    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether the access wrote.
    #[inline(always)]
    pub const fn is_write(self) -> bool {
        self.0 & Self::WRITE != 0
    }

    /// Whether the access was atomic.
    #[inline(always)]
    pub const fn is_atomic(self) -> bool {
        self.0 & Self::ATOMIC != 0
    }

    /// Whether the two share a byte, one writes, and one is not atomic.
    #[inline(always)]
    pub const fn conflicts_with(self, other: Self) -> bool {
        self.overlap(other).0 != 0
            && (self.0 | other.0) & Self::WRITE != 0
            && self.0 & other.0 & Self::ATOMIC == 0
    }

    /// Whether this earlier access races with `access`, made by a thread at `clock`.
    #[inline(always)]
    pub fn races_with(self, access: Self, clock: &VectorClock) -> bool {
        self.conflicts_with(access) && !self.precedes(access, clock)
    }

    /// Whether this earlier access happens before `access`, made by a thread at `clock`.
    #[inline(always)]
    pub fn precedes(self, access: Self, clock: &VectorClock) -> bool {
        self.thread().0 == access.thread().0 || self.epoch().happens_before(clock)
    }

    /// Whether every kind of access that conflicts with `other` conflicts with this one too.
    #[inline(always)]
    const fn is_as_strong_as(self, other: Self) -> bool {
        (other.0 & !self.0 & Self::WRITE) | (self.0 & !other.0 & Self::ATOMIC) == 0
    }

    /// Whether nothing of this cell is [`without_subsumed`](Self::without_subsumed) `access`.
    #[inline(always)]
    pub const fn is_covered_by(self, access: Self) -> bool {
        access.is_as_strong_as(self) & (self.0 & !access.0 & Self::BYTES == 0)
    }

    /// Whether this cell already stands for `access`, which then needs no check: whatever races
    /// with it races with this cell, and the later of those two found that.
    #[inline(always)]
    pub const fn subsumes(self, access: Self) -> bool {
        self.epoch().to_bits() == access.epoch().to_bits()
            && access.0 & !self.0 & Self::BYTES == 0
            && self.is_as_strong_as(access)
    }

    /// Whether the two differ in their bytes at most, so that one cell can hold both.
    #[inline(always)]
    pub const fn merges_with(self, other: Self) -> bool {
        (self.0 ^ other.0) & !Self::BYTES == 0
    }

    /// This cell with the bytes of `other` too.
    #[inline(always)]
    pub const fn merged(self, other: Self) -> Self {
        Self(self.0 | other.0 & Self::BYTES)
    }

    /// What must still be remembered of this cell once `access`, which it precedes, is.
    ///
    /// If `access` is as strong, the bytes that it covers can go: anything that races with this
    /// cell on them races with `access` too. Nothing else is ever forgotten.
    #[inline(always)]
    pub const fn without_subsumed(self, access: Self) -> Self {
        if self.is_covered_by(access) {
            Self::EMPTY
        } else if access.is_as_strong_as(self) {
            Self(self.0 & !(access.0 & Self::BYTES))
        } else {
            self
        }
    }

    /// What must still be remembered of this cell while `other` is, going by program order alone.
    #[inline(always)]
    pub const fn without_subsumed_in_thread(self, other: Self) -> Self {
        let same_thread = self.thread().0 == other.thread().0;
        if same_thread && self.epoch().timestamp().0 <= other.epoch().timestamp().0 {
            self.without_subsumed(other)
        } else {
            self
        }
    }

    /// The one step of race detection, taken for each cell of a word in any order.
    ///
    /// Calls `race` if this cell races with `access`, and leaves in it what must be remembered
    /// beside `kept`. That starts as `access`, takes in the cells that merge with it, and is
    /// stored last.
    #[inline(always)]
    pub fn check_and_update(
        &mut self,
        access: Self,
        kept: &mut Self,
        clock: &VectorClock,
        race: impl FnOnce(Self),
    ) {
        if self.merges_with(access) {
            *kept = kept.merged(*self);
            *self = Self::EMPTY;
        } else if self.precedes(access, clock) {
            *self = self.without_subsumed(access);
        } else if self.conflicts_with(access) {
            race(*self);
        }
    }
}

impl fmt::Debug for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (thread, timestamp) = (self.thread().0, self.epoch().timestamp().0);
        write!(
            f,
            "{:?} {:08b} {thread}@{timestamp}",
            self.kind(),
            self.bytes().0
        )
    }
}
