//! What an access runs into: earlier accesses, and the two ends of its heap block's life.

use crate::cell::{AccessKind, Cell};
use crate::time::{Epoch, ThreadId, VectorClock};

/// What an access conflicts with. `W` is whatever tells the user where an earlier access was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Earlier<W = ()> {
    /// An access that does not happen before this one.
    Access(Cell, W),
    /// The block's allocation, which does not happen before this access.
    Allocation,
    /// The freeing of the block.
    Free,
}

impl<W> Earlier<W> {
    /// Conflicts with the same key are one problem: those with a thread's reads, those with its
    /// writes, and those with either end of a block's life.
    pub fn key(&self) -> (ThreadId, bool) {
        match self {
            Self::Access(cell, _) => (cell.thread(), cell.is_write()),
            Self::Allocation => (ThreadId::NOBODY, false),
            Self::Free => (ThreadId::NOBODY, true),
        }
    }
}

/// What an access ran into, and the first byte at which it did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Conflict<W = ()> {
    pub address: usize,
    pub with: Earlier<W>,
}

/// The conflicts of the access being checked.
///
/// A long range would give one for every word, so only the one with the lowest address is kept for
/// each [`key`](Earlier::key). They are in the order of their keys, whichever order a store of cells
/// meets them in.
#[derive(Debug)]
pub struct Conflicts<W = ()>(Vec<Conflict<W>>);

impl<W> Default for Conflicts<W> {
    fn default() -> Self {
        Self::new()
    }
}

impl<W> Conflicts<W> {
    /// No conflicts.
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// Whether the access has run into nothing.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Notes a conflict at `address`.
    #[cold]
    pub fn note(&mut self, address: usize, with: Earlier<W>) {
        let found = (self.0).binary_search_by_key(&with.key(), |known| known.with.key());
        let conflict = Conflict { address, with };
        match found {
            Ok(index) if address < self.0[index].address => self.0[index] = conflict,
            Ok(_) => {}
            Err(index) => self.0.insert(index, conflict),
        }
    }

    /// Notes that `access` races with `earlier`, in the word at the address `word`.
    #[cold]
    pub fn note_race(&mut self, word: usize, access: Cell, earlier: Cell, place: W) {
        let address = word + access.overlap(earlier).lowest();
        self.note(address, Earlier::Access(earlier, place));
    }

    /// Follows the check of all the words of a block that a thread at `clock` frees. A race with
    /// the block's allocation is noted only if there is no race with an access, which tells more.
    #[inline(always)]
    pub fn note_free(&mut self, address: usize, lifetime: Lifetime, clock: &VectorClock) {
        if let Some(with) = lifetime.check(clock).filter(|_| self.is_empty()) {
            self.note(address, with);
        }
    }

    /// The conflicts.
    pub fn as_slice(&self) -> &[Conflict<W>] {
        &self.0
    }

    /// Takes the conflicts, and keeps their room for the next access.
    pub fn drain(&mut self) -> impl Iterator<Item = Conflict<W>> {
        self.0.drain(..)
    }
}

/// What an access to a heap block must come after.
///
/// Allocating counts as a write to the whole block, and so does freeing. Neither orders anything.
/// Neither leaves cells, so the block is asked about bytes whose cells do not settle the matter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lifetime(Epoch);

impl Lifetime {
    /// The allocation did not count as a write, so every access comes after it.
    pub const UNCHECKED: Self = Self(Epoch::ORIGIN);
    /// The block has been freed, so every access is a use after free.
    pub const FREED: Self = Self(Epoch::NEVER);

    /// A block that was allocated in `epoch`.
    #[inline(always)]
    pub const fn since(epoch: Epoch) -> Self {
        Self(epoch)
    }

    /// What stands against an access by a thread at `clock`.
    #[inline(always)]
    pub fn check<W>(self, clock: &VectorClock) -> Option<Earlier<W>> {
        match self {
            Self(allocation) if allocation.happens_before(clock) => None,
            Self::FREED => Some(Earlier::Free),
            _ => Some(Earlier::Allocation),
        }
    }

    /// Whether plain writes among `cells` hold all the bytes of `access`. If that races with the
    /// block's allocation, it then races with one of them, so the block need not be asked.
    #[inline(always)]
    pub fn is_checked_by(cells: impl IntoIterator<Item = Cell>, access: Cell) -> bool {
        let written = |cell: Cell| match cell.kind() {
            AccessKind::Write => cell.bytes().0,
            _ => 0,
        };
        let written = cells.into_iter().fold(0, |all, cell| all | written(cell));
        access.bytes().0 & !written == 0
    }
}
