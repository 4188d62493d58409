//! The commonest cases of `unlocked`: a plain access takes the place of the thread's own cell, or merges
//! with it. Each step here needs few registers, so a leaf function that takes one saves none.

use racewarden_engine::{Cell, VectorClock};

use super::map::Primary;
use super::slot::{LOCKED, MARKED, MORE_READS, MORE_WRITES, PRIVATE, READ_SETS, Slot, Value};
use super::unlocked::{covers_all, own_replaced};
use super::{ReadSets, Word};

/// New values for a write slot and a read slot.
pub(super) struct Replacement<'a> {
    write: Option<(&'a Slot, Value)>,
    read: Option<(&'a Slot, Cell)>,
}

impl Replacement<'_> {
    /// Comes after the access has been logged.
    #[inline(always)]
    pub(super) fn apply(self) {
        if let Some((slot, write)) = self.write {
            slot.set(write);
        }
        if let Some((slot, read)) = self.read {
            slot.set_cell(read);
        }
    }
}

/// Where a thread has its read of a word that others use too.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Reading<'a>(&'a Slot);

impl<'a> Reading<'a> {
    #[inline(always)]
    fn of(read: Cell, slot: &'a Slot) -> Option<Self> {
        slot.get().is_bare_and_own(read).then_some(Self(slot))
    }

    /// Whether the read leaves the word as it is.
    #[inline(always)]
    pub(super) fn subsumes(self, read: Cell) -> bool {
        self.0.get().cell().subsumes(read)
    }

    /// What a read does, if the word has one write, which `clock` has seen.
    #[inline(always)]
    pub(super) fn replacement(
        self,
        primary: &Primary,
        read: Cell,
        clock: &VectorClock,
    ) -> Option<Replacement<'a>> {
        let write = primary.write.get();
        (!write.has(MORE_WRITES | PRIVATE | LOCKED) && write.cell().epoch().happens_before(clock))
            .then_some(())?;
        let old = self.0.get();
        old.is_bare_and_own(read).then_some(())?;
        Some(Replacement {
            write: None,
            read: Some((self.0, own_replaced(old.cell(), read)?)),
        })
    }
}

impl Primary {
    /// Whether the write slot is of the thread of `access`.
    #[inline(always)]
    pub(super) fn has_own_write(&self, access: Cell) -> bool {
        self.write.get().is_own_without(access, 0)
    }

    /// The read slot, if it is of the thread of `read`.
    #[inline(always)]
    pub(super) fn reading(&self, read: Cell) -> Option<Reading<'_>> {
        Reading::of(read, &self.read)
    }

    /// What an access does to a word whose cells are all its thread's, as far as they matter to it.
    #[inline(always)]
    pub(super) fn own_replacement(&self, access: Cell) -> Option<Replacement<'_>> {
        let write = self.write.get();
        let (barred, more) = match access.is_write() {
            false => (LOCKED | READ_SETS, MORE_WRITES),
            true if covers_all(access) => (Cell::SPARE, 0),
            true => (LOCKED | READ_SETS | MARKED, MORE_WRITES | MORE_READS),
        };
        (write.is_own_without(access, barred) && (!write.has(more) || write.has(PRIVATE)))
            .then_some(())?;
        let read = self.read.get();
        (read.is_bare_and_own(access) || read == Value::EMPTY).then_some(())?;
        if !access.is_write() {
            return Some(Replacement {
                write: None,
                read: Some((&self.read, own_replaced(read.cell(), access)?)),
            });
        }
        let kept = Value::new(own_replaced(write.cell(), access)?, write.flags());
        Some(Replacement {
            write: Some((&self.write, kept)),
            read: (read != Value::EMPTY)
                .then(|| (&self.read, read.cell().without_subsumed(access))),
        })
    }

    /// The same, or what a read does to the thread's own in the primary cells.
    #[inline(always)]
    pub(super) fn replacement(&self, access: Cell, clock: &VectorClock) -> Option<Replacement<'_>> {
        match self.own_replacement(access) {
            None if !access.is_write() => Reading(&self.read).replacement(self, access, clock),
            replacement => replacement,
        }
    }
}

impl Word {
    /// The thread's read in one of its recent read sets or in the overflow slot.
    #[inline(always)]
    pub(super) fn further_reading(
        self,
        read: Cell,
        read_sets: &ReadSets,
    ) -> Option<Reading<'static>> {
        let write = self.primary().write.get();
        let in_read_set = write
            .has(READ_SETS)
            .then(|| read_sets.recent_slot(self))
            .flatten();
        let in_plane = || {
            write
                .has(MORE_READS)
                .then(|| Reading::of(read, self.overflow_read()))?
        };
        (in_read_set.and_then(|slot| Reading::of(read, slot))).or_else(in_plane)
    }
}
