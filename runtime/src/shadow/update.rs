//! The last tier, which deals with any access to any word.

use std::sync::atomic::Ordering;

use racewarden_engine::{AccessKind, Bytes, Cell, Stamp, VectorClock};
use smallvec::SmallVec;

use super::side::Side;
use super::simple::are_written;
use super::slot::{
    CONSTANT, FREED, HOT, LISTED, LOCKED, MORE_READS, MORE_WRITES, OBJECTS, PRIVATE, SHEETS, Value,
};
use super::{Earlier, Local, Word};
use crate::sys::latch::Backoff;

/// The four slots of a word.
#[derive(Clone, Copy)]
struct Slots {
    write: Value,
    read: Value,
    second_write: Value,
    second_read: Value,
}

impl Slots {
    #[inline(always)]
    fn load(word: Word, write: Value) -> Self {
        Self {
            write,
            read: word.pair().read.get(),
            second_write: word.second_write_if_used(write),
            second_read: if write.has(MORE_READS) {
                word.second_read().get()
            } else {
                Value::EMPTY
            },
        }
    }

    #[inline(always)]
    fn has_lists(&self) -> bool {
        self.second_write.has(LISTED) || self.second_read.has(LISTED)
    }

    /// Whether the thread of `access` has been here, and no other has left anything.
    #[inline(always)]
    fn belong_to(&self, access: Cell) -> bool {
        let own = |value: Value| value.cell().thread() == access.thread();
        let foreign = |value: Value| !own(value) & !value.cell().is_empty();
        let foreign_second = |value: Value| match value.has(LISTED) {
            true => !value.is_list_of_one_thread(),
            false => foreign(value),
        };
        (own(self.write) | own(self.read))
            & !(foreign(self.write) | foreign(self.read))
            & !(foreign_second(self.second_write) | foreign_second(self.second_read))
            & !self.write.has(LOCKED | SHEETS)
    }

    /// Whether the word is [`PRIVATE`], going by the slots and the flags of their lists.
    #[inline(always)]
    fn are_private(&self) -> bool {
        let owner = self.write.cell().thread();
        let own = |value: Value| value.cell().thread() == owner;
        let own_second = |first: Value, second: Value| match second.has(LISTED) {
            true => second.is_list_of_one_thread() && own(first),
            false => second == Value::EMPTY || own(second),
        };
        self.write.has(MORE_WRITES | MORE_READS)
            && !self.write.has(SHEETS)
            && (self.read == Value::EMPTY || own(self.read))
            && own_second(self.write, self.second_write)
            && own_second(self.read, self.second_read)
    }
}

/// Drops what later accesses have covered from the cells of a private or hot word. A race with such a
/// cell is real, but the one with the later access is reported in its place.
#[inline(never)]
fn drop_outdated(writes: &mut Side, reads: &mut Side) {
    let mut all = SmallVec::<[Cell; 32]>::new();
    for side in [&mut *writes, reads] {
        side.for_each(|cell| all.push(*cell));
    }
    let outlast = |cell: Cell, &other: &Cell| match cell.merges_with(other) {
        true => cell,
        false => cell.beside(other),
    };
    for side in [writes, reads] {
        side.for_each(|cell| *cell = all.iter().fold(*cell, outlast));
    }
}

impl Word {
    /// Checks and remembers an access that [`try_quickly`](Self::try_quickly) turned down.
    #[inline(always)]
    pub(crate) fn update(
        self,
        access: Cell,
        clock: &VectorClock,
        local: &mut Local,
        mut log: impl FnMut(),
    ) {
        if self.try_simply(access, clock, local, &mut log)
            || !access.is_write() && self.try_sheet(access, clock, &mut local.sheets, &mut log)
        {
            return;
        }
        log();
        // A copy for each kind lets the compiler fold the engine's tests of the kind.
        let (stamp, bytes) = (access.stamp(), access.bytes());
        match access.kind() {
            AccessKind::Read => self.update_as::<false, false>(stamp, bytes, clock, local),
            AccessKind::Write => self.update_as::<true, false>(stamp, bytes, clock, local),
            AccessKind::AtomicRead => self.update_as::<false, true>(stamp, bytes, clock, local),
            AccessKind::AtomicWrite => self.update_as::<true, true>(stamp, bytes, clock, local),
        }
    }

    #[inline(never)]
    fn update_as<const WRITE: bool, const ATOMIC: bool>(
        self,
        stamp: Stamp,
        bytes: Bytes,
        clock: &VectorClock,
        local: &mut Local,
    ) {
        let kind = AccessKind::new(WRITE, ATOMIC);
        let access = Cell::new(stamp, kind, bytes);
        let mut slots = Slots::load(self, self.pair().write.get());
        if !slots.belong_to(access) {
            if slots.write.cell() == FREED {
                return local.conflicts.note(self, bytes, Earlier::Free);
            }
            if !are_written(slots.write, slots.second_write, access) {
                match self.unseen_birth(clock) {
                    Some(Earlier::Free) => return local.conflicts.note(self, bytes, Earlier::Free),
                    Some(birth) => local.conflicts.note(self, bytes, birth),
                    None => {}
                }
                self.use_page();
                if !WRITE && self.page_is_constant() {
                    return self.pair().read.set(CONSTANT);
                }
            }
            slots = Slots::load(self, self.lock());
        }
        if slots.has_lists() {
            self.rewrite::<true>(slots, access, clock, local);
        } else {
            self.rewrite::<false>(slots, access, clock, local);
        }
        if kind == AccessKind::Write && slots.write.has(OBJECTS) {
            self.overwrite_objects(bytes, local);
        }
    }

    /// Whether `access` races with a cell outside the sheets, or with the block's allocation. The
    /// word is locked, and its write slot was `write`.
    pub(super) fn has_racing_cell(self, write: Value, access: Cell, clock: &VectorClock) -> bool {
        let slots = Slots::load(self, write);
        let races = |is_write: bool, first: Value, second: Value| {
            let side = Side::open::<true>(self, is_write, first.cell(), second);
            side.any(|cell| cell.races_with(access, clock))
        };
        races(true, write, slots.second_write)
            || races(false, slots.read, slots.second_read)
            || self.unseen_birth(clock).is_some()
    }

    /// Whether a cell of the word may have `stamp`.
    pub(crate) fn may_have(self, stamp: Stamp) -> bool {
        let slots = Slots::load(self, self.pair().write.get());
        let values = [
            slots.write,
            slots.read,
            slots.second_write,
            slots.second_read,
        ];
        slots.has_lists()
            || slots.write.has(LOCKED | SHEETS)
            || values.iter().any(|value| value.cell().stamp() == stamp)
    }

    /// What stands against an access to bytes that no cell says were written: the allocation of
    /// their block if `clock` has not seen it, or its release.
    #[inline(always)]
    pub(super) fn unseen_birth(self, clock: &VectorClock) -> Option<Earlier> {
        match self.span()?.birth_at(self.address()) {
            birth if clock.has_seen(birth) => None,
            Stamp::NEVER => Some(Earlier::Free),
            _ => Some(Earlier::Allocation),
        }
    }

    /// Sets the lock bit, and gives the write slot as it was. Storing that slot unlocks.
    ///
    /// The bit guards plain cells only, so it is safe to take it from a holder who has vanished in
    /// a fork.
    #[inline(always)]
    pub(super) fn lock(self) -> Value {
        let mut backoff = Backoff::default();
        loop {
            let seen = self.pair().write.get();
            if (!seen.has(LOCKED) || backoff.is_hopeless()) && self.try_lock(seen) {
                return Value(seen.0 & !LOCKED);
            }
            backoff.wait();
        }
    }

    /// Sets the lock bit if the write slot is still as `seen`.
    #[inline(always)]
    pub(super) fn try_lock(self, seen: Value) -> bool {
        let (slot, locked) = (&self.pair().write.0, seen.0 | LOCKED);
        (slot.compare_exchange(seen.0, locked, Ordering::Acquire, Ordering::Relaxed)).is_ok()
    }

    /// Lets every cell meet `access`, adds it, and unlocks.
    #[inline(always)]
    fn rewrite<const LISTS: bool>(
        self,
        slots: Slots,
        access: Cell,
        clock: &VectorClock,
        local: &mut Local,
    ) {
        let claim_only = slots.write.cell().bytes() == Bytes(0);
        let first_write = if claim_only && access.is_write() {
            Cell::EMPTY
        } else {
            slots.write.cell()
        };
        // A read has no business with a list of writes that all happen before it.
        let skips_list = LISTS
            && !access.is_write()
            && !slots.write.has(PRIVATE)
            && slots.second_write.is_list_of_one_thread()
            && first_write.precedes(access, clock);
        let second_write = if skips_list {
            Value::EMPTY
        } else {
            slots.second_write
        };
        let mut writes = Side::open::<LISTS>(self, true, first_write, second_write);
        let mut reads = Side::open::<LISTS>(self, false, slots.read.cell(), slots.second_read);
        let mut flags = slots.write.flags() & (SHEETS | OBJECTS);
        let stays_hot = slots.write.is_hot() && access.is_atomic();
        if stays_hot {
            flags |= HOT;
        } else if slots.write.has(PRIVATE) {
            if slots.write.is_hot() {
                self.cool(&mut writes, &mut reads, &mut local.lists);
                flags &= !SHEETS;
            }
            drop_outdated(&mut writes, &mut reads);
        }
        let mut kept = access;
        let mut race = |earlier: Cell| local.conflicts.race(self, access, earlier);

        if writes.any(|cell| cell.includes(access)) {
        } else if access.is_write() {
            writes.for_each(|cell| cell.meet(access, &mut kept, clock, &mut race));
            reads.for_each(|cell| cell.meet(access, &mut kept, clock, &mut race));
            if flags & SHEETS != 0
                && !stays_hot
                && !self.sweep_sheets(access, clock, &mut local.conflicts)
            {
                flags &= !SHEETS;
            }
            writes.add(self, kept, clock, &mut local.lists);
        } else {
            writes.for_each(|cell| {
                if cell.races_with(access, clock) {
                    race(*cell);
                }
            });
            reads.for_each(|cell| cell.meet(access, &mut kept, clock, |_| {}));
            if reads.is_crowded(access, clock) {
                if flags & SHEETS == 0 {
                    self.wipe_sheets();
                    flags |= SHEETS;
                }
                local.sheets.add(self, kept, clock);
            } else {
                reads.add(self, kept, clock, &mut local.lists);
            }
        }

        // A cell that moves to the second plane is there before it leaves the pair.
        let (write, read) = (writes.first, reads.first);
        let (second_write, second_read) = (
            writes.close(&mut local.lists),
            reads.close(&mut local.lists),
        );
        if skips_list {
            flags |= MORE_WRITES;
        } else if second_write != Value::EMPTY {
            self.second_write().change(slots.second_write, second_write);
            flags |= MORE_WRITES;
        }
        if second_read != Value::EMPTY {
            self.second_read().change(slots.second_read, second_read);
            flags |= MORE_READS;
        }
        let new = Slots {
            write: Value::new(write, flags),
            read: Value::new(read, 0),
            second_write: if skips_list {
                slots.second_write
            } else {
                second_write
            },
            second_read,
        };
        flags |= if new.are_private() { PRIVATE } else { 0 };
        self.pair().read.change(slots.read, new.read);
        self.pair().write.set(Value::new(write, flags));
    }

    /// Checks the write that releasing the word's memory counts as. The caller sees to the block's
    /// allocation, and overwrites the pair.
    #[inline(never)]
    pub(super) fn check_release(self, stamp: Stamp, clock: &VectorClock, local: &mut Local) {
        let access = Cell::new(stamp, AccessKind::Write, Bytes::ALL);
        self.rewrite::<true>(
            Slots::load(self, self.pair().write.get()),
            access,
            clock,
            local,
        );
    }

    /// Frees the word's lists and objects. The caller overwrites the pair.
    #[inline(never)]
    pub(super) fn drop_extras(self, is_freed: bool, local: &mut Local) {
        let slots = Slots::load(self, self.pair().write.get());
        for (writes, second) in [(true, slots.second_write), (false, slots.second_read)] {
            if second.has(LISTED) {
                let mut side = Side::open::<true>(self, writes, Cell::EMPTY, second);
                side.for_each(|cell| *cell = Cell::EMPTY);
                side.close(&mut local.lists);
            }
        }
        if slots.write.has(OBJECTS) {
            self.end_objects(is_freed, local);
        }
    }
}
