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

impl<W: Ord> Conflict<W> {
    /// Orders the conflicts that have one key.
    fn rank(&self) -> (usize, Option<(&W, bool)>) {
        match &self.with {
            Earlier::Access(cell, place) => (self.address, Some((place, cell.is_atomic()))),
            _ => (self.address, None),
        }
    }
}

/// The conflicts of the access being checked.
///
/// A long range would give one for every word, so only the one with the lowest address is kept for
/// each [`key`](Earlier::key). A tie goes to the least `W`, and then to a plain access. They are in
/// the order of their keys. So nothing depends on the order in which a store of cells meets them.
#[derive(Debug)]
pub struct Conflicts<W = ()>(Vec<Conflict<W>>);

impl<W> Default for Conflicts<W> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<W: Ord> Conflicts<W> {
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
            Ok(index) if conflict.rank() < self.0[index].rank() => self.0[index] = conflict,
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

    /// The epoch of the allocation.
    pub const fn start(self) -> Epoch {
        self.0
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Timestamp;
    use crate::{Bytes, ThreadClocks};
    use AccessKind::{AtomicWrite, Read, Write};

    fn epoch(thread: u16) -> Epoch {
        Epoch::new(ThreadId(thread), Timestamp(1))
    }

    fn cell(thread: u16, kind: AccessKind, bytes: u8) -> Cell {
        Cell::new(epoch(thread), kind, Bytes(bytes))
    }

    #[test]
    fn the_conflicts_kept_do_not_depend_on_the_order_in_which_they_are_met() {
        let mut races = [
            (8, cell(2, Write, 1)),
            (0, cell(2, AtomicWrite, 4)),
            (0, cell(2, Write, 4)),
            (8, cell(2, Read, 2)),
            (16, cell(1, Write, 1)),
        ];
        let expected = [(16, races[4].1), (9, races[3].1), (2, races[2].1)];
        for _ in 0..races.len() {
            races.rotate_left(1);
            let mut conflicts = Conflicts::new();
            for (word, earlier) in races {
                conflicts.note_race(word, cell(3, Write, u8::MAX), earlier, ());
            }
            let kept = conflicts.drain().map(|it| (it.address, it.with));
            assert!(kept.eq(expected.map(|(address, it)| (address, Earlier::Access(it, ())))));
        }
    }

    #[test]
    fn an_access_must_come_after_the_allocation_and_before_the_free() {
        let thread = ThreadClocks::new(epoch(1));
        let check = |lifetime: Lifetime| lifetime.check::<()>(thread.clock());
        assert_eq!(check(Lifetime::UNCHECKED), None);
        assert_eq!(check(Lifetime::since(epoch(1))), None);
        assert_eq!(check(Lifetime::since(epoch(2))), Some(Earlier::Allocation));
        assert_eq!(check(Lifetime::FREED), Some(Earlier::Free));
    }

    #[test]
    fn only_plain_writes_of_all_its_bytes_spare_an_access_that_check() {
        let is_checked = |kind| {
            let cells = [cell(1, Write, 1), cell(1, kind, 2)];
            Lifetime::is_checked_by(cells, cell(2, Read, 3))
        };
        assert_eq!(
            [Write, AtomicWrite, Read].map(is_checked),
            [true, false, false]
        );
    }
}
