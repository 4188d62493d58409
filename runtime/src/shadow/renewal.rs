//! The commonest cases of `quick`: a plain access takes the place of the thread's own cell, or merges
//! with it. Each step here needs few registers, so a leaf function that takes one saves none.

use racewarden_engine::{Cell, VectorClock};

use super::map::Pair;
use super::quick::{covers_all, own_renewed};
use super::slot::{LOCKED, MORE_READS, MORE_WRITES, OBJECTS, PRIVATE, SHEETS, Slot, Value};
use super::{Sheets, Word};

/// New values for a write slot and a read slot.
pub(crate) struct Renewal<'a> {
    write: Option<(&'a Slot, Value)>,
    read: Option<(&'a Slot, Cell)>,
}

impl Renewal<'_> {
    /// Comes after the access has been logged.
    #[inline(always)]
    pub(crate) fn apply(self) {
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
pub(crate) struct Reading<'a>(&'a Slot);

impl<'a> Reading<'a> {
    #[inline(always)]
    fn of(read: Cell, slot: &'a Slot) -> Option<Self> {
        slot.get().is_bare_and_own(read).then_some(Self(slot))
    }

    /// Whether the read leaves the word as it is.
    #[inline(always)]
    pub(crate) fn stands_for(self, read: Cell) -> bool {
        self.0.get().cell().includes(read)
    }

    /// What a read does, if the word has one write, which `clock` has seen.
    #[inline(always)]
    pub(crate) fn renewal(
        self,
        pair: &Pair,
        read: Cell,
        clock: &VectorClock,
    ) -> Option<Renewal<'a>> {
        let write = pair.write.get();
        (!write.has(MORE_WRITES | PRIVATE | LOCKED) && clock.has_seen(write.cell().stamp()))
            .then_some(())?;
        let old = self.0.get();
        old.is_bare_and_own(read).then_some(())?;
        Some(Renewal {
            write: None,
            read: Some((self.0, own_renewed(old.cell(), read)?)),
        })
    }
}

impl Pair {
    /// Whether the write slot is of the thread of `access`.
    #[inline(always)]
    pub(crate) fn has_own_write(&self, access: Cell) -> bool {
        self.write.get().is_own_without(access, 0)
    }

    /// The read slot, if it is of the thread of `read`.
    #[inline(always)]
    pub(crate) fn reading(&self, read: Cell) -> Option<Reading<'_>> {
        Reading::of(read, &self.read)
    }

    /// What an access does to a word whose cells are all its thread's, as far as they matter to it.
    #[inline(always)]
    pub(crate) fn own_renewal(&self, access: Cell) -> Option<Renewal<'_>> {
        let write = self.write.get();
        let (barred, more) = match access.is_write() {
            false => (LOCKED | SHEETS, MORE_WRITES),
            true if covers_all(access) => (Cell::SPARE, 0),
            true => (LOCKED | SHEETS | OBJECTS, MORE_WRITES | MORE_READS),
        };
        (write.is_own_without(access, barred) && (!write.has(more) || write.has(PRIVATE)))
            .then_some(())?;
        let read = self.read.get();
        (read.is_bare_and_own(access) || read == Value::EMPTY).then_some(())?;
        if !access.is_write() {
            return Some(Renewal {
                write: None,
                read: Some((&self.read, own_renewed(read.cell(), access)?)),
            });
        }
        let kept = Value::new(own_renewed(write.cell(), access)?, write.flags());
        Some(Renewal {
            write: Some((&self.write, kept)),
            read: (read != Value::EMPTY).then(|| (&self.read, read.cell().outlasting(access))),
        })
    }

    /// The same, or what a read does to the thread's own in the pair.
    #[inline(always)]
    pub(crate) fn renewal(&self, access: Cell, clock: &VectorClock) -> Option<Renewal<'_>> {
        match self.own_renewal(access) {
            None if !access.is_write() => Reading(&self.read).renewal(self, access, clock),
            renewal => renewal,
        }
    }
}

impl Word {
    /// The thread's read in one of its recent sheets or in the second plane.
    #[inline(always)]
    pub(crate) fn further_reading(self, read: Cell, sheets: &Sheets) -> Option<Reading<'static>> {
        let write = self.pair().write.get();
        let in_sheet = write
            .has(SHEETS)
            .then(|| sheets.recent_slot(self))
            .flatten();
        let in_plane = || {
            write
                .has(MORE_READS)
                .then(|| Reading::of(read, self.second_read()))?
        };
        (in_sheet.and_then(|slot| Reading::of(read, slot))).or_else(in_plane)
    }
}
