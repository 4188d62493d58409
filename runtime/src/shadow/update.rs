//! The last tier, which deals with any access to any word.

use std::sync::atomic::Ordering;

use racewarden_engine::{AccessKind, Bytes, Cell, Stamp, VectorClock};

use super::side::Side;
use super::slot::{
    CONSTANT, FREED, LISTED, LOCKED, MORE_READS, MORE_WRITES, OBJECTS, SHEETS, Value,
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
            second_write: if write.has(MORE_WRITES) {
                word.second_write().get()
            } else {
                Value::EMPTY
            },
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

    /// Whether plain writes hold all the bytes of `access`. What races with the block's allocation
    /// then races with them.
    #[inline(always)]
    fn are_written(&self, access: Cell) -> bool {
        let written = |value: Value| match value.cell() {
            cell if cell.is_atomic() | value.has(LISTED) => 0,
            cell => cell.bytes().0,
        };
        access.bytes().0 & !(written(self.write) | written(self.second_write)) == 0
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
        if !access.is_write() && self.try_sheet(access, clock, &mut local.sheets, &mut log) {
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
        let kind = match (WRITE, ATOMIC) {
            (false, false) => AccessKind::Read,
            (true, false) => AccessKind::Write,
            (false, true) => AccessKind::AtomicRead,
            (true, true) => AccessKind::AtomicWrite,
        };
        let access = Cell::new(stamp, kind, bytes);
        let mut slots = Slots::load(self, self.pair().write.get());
        if !slots.belong_to(access) {
            if slots.write.cell() == FREED {
                return local.conflicts.note(self, bytes, Earlier::Free);
            }
            if !slots.are_written(access) {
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
        let slot = &self.pair().write;
        let mut backoff = Backoff::default();
        loop {
            let seen = slot.get();
            if (!seen.has(LOCKED) || backoff.is_hopeless())
                && slot
                    .0
                    .compare_exchange(
                        seen.0,
                        seen.0 | LOCKED,
                        Ordering::Acquire,
                        Ordering::Relaxed,
                    )
                    .is_ok()
            {
                return Value(seen.0 & !LOCKED);
            }
            backoff.wait();
        }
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
        let mut kept = access;
        let mut race = |earlier: Cell| local.conflicts.race(self, access, earlier);

        if writes.any(|cell| cell.includes(access)) {
        } else if access.is_write() {
            writes.for_each(|cell| cell.meet(access, &mut kept, clock, &mut race));
            reads.for_each(|cell| cell.meet(access, &mut kept, clock, &mut race));
            if flags & SHEETS != 0 && !self.sweep_sheets(access, clock, &mut local.conflicts) {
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
        self.pair().read.change(slots.read, Value::new(read, 0));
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
    #[cold]
    pub(super) fn drop_extras(self, is_freed: bool, local: &mut Local) {
        let slots = Slots::load(self, self.pair().write.get());
        for (writes, second) in [(true, slots.second_write), (false, slots.second_read)] {
            let mut side = Side::open::<true>(self, writes, Cell::EMPTY, second);
            side.for_each(|cell| *cell = Cell::EMPTY);
            side.close(&mut local.lists);
        }
        if slots.write.has(OBJECTS) {
            self.end_objects(is_freed, local);
        }
    }
}
