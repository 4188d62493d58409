//! The slow path, which deals with any access to any word.

use std::sync::atomic::Ordering;

use racewarden_engine::time::Epoch;
use racewarden_engine::{AccessKind, Bytes, Cell, Earlier, VectorClock};
use racewarden_sys::spin::{self, Backoff};
use smallvec::SmallVec;

use super::common::are_written;
use super::overflow::CellSet;
use super::slot::{
    CONSTANT, CONTENDED, FREED, LISTED, LOCKED, MARKED, MORE_READS, MORE_WRITES, PRIVATE,
    READ_SETS, Value,
};
use super::{Cause, Local, Word};
use crate::blocks::Span;

/// The four slots of a word.
#[derive(Clone, Copy)]
struct Slots {
    write: Value,
    read: Value,
    overflow_write: Value,
    overflow_read: Value,
}

impl Slots {
    #[inline(always)]
    fn load(word: Word, write: Value) -> Self {
        Self {
            write,
            read: word.primary().read.get(),
            overflow_write: word.overflow_write_if_used(write),
            overflow_read: if write.has(MORE_READS) {
                word.overflow_read().get()
            } else {
                Value::EMPTY
            },
        }
    }

    #[inline(always)]
    fn has_lists(&self) -> bool {
        self.overflow_write.has(LISTED) || self.overflow_read.has(LISTED)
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
            & !(foreign_second(self.overflow_write) | foreign_second(self.overflow_read))
            & !self.write.has(LOCKED | READ_SETS)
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
            && !self.write.has(READ_SETS)
            && (self.read == Value::EMPTY || own(self.read))
            && own_second(self.write, self.overflow_write)
            && own_second(self.read, self.overflow_read)
    }
}

/// Drops what later accesses have covered from the cells of a private or contended word. A race with such a
/// cell is real, but the one with the later access is reported in its place.
#[inline(never)]
fn drop_outdated(writes: &mut CellSet, reads: &mut CellSet) {
    let mut all = SmallVec::<[Cell; 32]>::new();
    for cells in [&mut *writes, reads] {
        cells.for_each(|cell| all.push(*cell));
    }
    let remainder = |cell: Cell, &other: &Cell| match cell.merges_with(other) {
        true => cell,
        false => cell.without_subsumed_in_thread(other),
    };
    for cells in [writes, reads] {
        cells.for_each(|cell| *cell = all.iter().fold(*cell, remainder));
    }
}

impl Word {
    /// Checks and remembers an access that [`try_unlocked`](Self::try_unlocked) turned down.
    #[inline(always)]
    pub(super) fn update_locked(
        self,
        access: Cell,
        clock: &VectorClock,
        local: &mut Local,
        mut log: impl FnMut(),
    ) {
        if self.try_common_cases(access, clock, local, &mut log)
            || !access.is_write()
                && self.try_read_set(access, clock, &mut local.read_sets, &mut log)
        {
            return;
        }
        log();
        // A copy for each kind lets the compiler fold the engine's tests of the kind.
        let (epoch, bytes) = (access.epoch(), access.bytes());
        match access.kind() {
            AccessKind::Read => self.update_as::<false, false>(epoch, bytes, clock, local),
            AccessKind::Write => self.update_as::<true, false>(epoch, bytes, clock, local),
            AccessKind::AtomicRead => self.update_as::<false, true>(epoch, bytes, clock, local),
            AccessKind::AtomicWrite => self.update_as::<true, true>(epoch, bytes, clock, local),
        }
    }

    #[inline(never)]
    fn update_as<const WRITE: bool, const ATOMIC: bool>(
        self,
        epoch: Epoch,
        bytes: Bytes,
        clock: &VectorClock,
        local: &mut Local,
    ) {
        let kind = AccessKind::new(WRITE, ATOMIC);
        let access = Cell::new(epoch, kind, bytes);
        let mut slots = Slots::load(self, self.primary().write.get());
        if !slots.belong_to(access) {
            if slots.write.cell() == FREED {
                return local.conflicts.conflict(self, bytes, Earlier::Free);
            }
            if !are_written(slots.write, slots.overflow_write, access) {
                match self.check_lifetime(clock) {
                    Some(Earlier::Free) => {
                        return local.conflicts.conflict(self, bytes, Earlier::Free);
                    }
                    Some(allocation) => local.conflicts.conflict(self, bytes, allocation),
                    None => {}
                }
                self.use_page();
                if !WRITE && self.page_is_constant() {
                    return self.primary().read.set(CONSTANT);
                }
            }
            slots = Slots::load(self, self.lock());
        }
        if slots.has_lists() {
            self.rewrite::<true>(slots, access, clock, local);
        } else {
            self.rewrite::<false>(slots, access, clock, local);
        }
        if kind == AccessKind::Write && slots.write.has(MARKED) {
            local.conflicts.note(self, bytes, Cause::Mark);
        }
    }

    /// Whether `access` races with a cell outside the read sets, or with the block's allocation. The
    /// word is locked, and its write slot was `write`.
    pub(super) fn has_racing_cell(self, write: Value, access: Cell, clock: &VectorClock) -> bool {
        let slots = Slots::load(self, write);
        let races = |is_write: bool, first: Value, second: Value| {
            let cells = CellSet::open::<true>(self, is_write, first.cell(), second);
            cells.any(|cell| cell.races_with(access, clock))
        };
        races(true, write, slots.overflow_write)
            || races(false, slots.read, slots.overflow_read)
            || self.check_lifetime(clock).is_some()
    }

    /// Whether a cell of the word may have `epoch`.
    pub fn may_have(self, epoch: Epoch) -> bool {
        let slots = Slots::load(self, self.primary().write.get());
        let values = [
            slots.write,
            slots.read,
            slots.overflow_write,
            slots.overflow_read,
        ];
        slots.has_lists()
            || slots.write.has(LOCKED | READ_SETS)
            || values.iter().any(|value| value.cell().epoch() == epoch)
    }

    /// What stands against an access to bytes that no cell says were written: the allocation of
    /// their block if `clock` has not seen it, or its release.
    #[inline(always)]
    pub(super) fn check_lifetime(self, clock: &VectorClock) -> Option<Earlier> {
        Span::at(self.address())?
            .lifetime_at(self.address())
            .check(clock)
    }

    /// Whether a plain write to the word, or its clearing, would be told of.
    #[inline(always)]
    pub fn is_marked(self) -> bool {
        self.primary().write.get().has(MARKED)
    }

    /// Sets or removes the word's mark. Clearing the word removes it too.
    pub fn mark(self, is_marked: bool) {
        self.use_page();
        let flag = if is_marked { MARKED } else { 0 };
        self.primary()
            .write
            .set(Value(self.lock().0 & !MARKED | flag));
    }

    /// Sets the lock bit, and gives the write slot as it was. Storing that slot unlocks.
    ///
    /// In the child of a fork the holder may have vanished, so there the bit is taken from one who
    /// keeps it for long. It guards nothing but cells, and each of those is whole.
    #[inline(always)]
    pub(super) fn lock(self) -> Value {
        let mut backoff = Backoff::default();
        loop {
            let seen = self.primary().write.get();
            if (!seen.has(LOCKED) || backoff.is_hopeless() && spin::is_fork_child())
                && self.try_lock(seen)
            {
                return Value(seen.0 & !LOCKED);
            }
            backoff.wait();
        }
    }

    /// Sets the lock bit if the write slot is still as `seen`.
    #[inline(always)]
    pub(super) fn try_lock(self, seen: Value) -> bool {
        let (slot, locked) = (&self.primary().write.0, seen.0 | LOCKED);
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
            && slots.overflow_write.is_list_of_one_thread()
            && first_write.precedes(access, clock);
        let overflow_write = if skips_list {
            Value::EMPTY
        } else {
            slots.overflow_write
        };
        let mut writes = CellSet::open::<LISTS>(self, true, first_write, overflow_write);
        let mut reads = CellSet::open::<LISTS>(self, false, slots.read.cell(), slots.overflow_read);
        let mut flags = slots.write.flags() & (READ_SETS | MARKED);
        let stays_contended = slots.write.is_contended() && access.is_atomic();
        if stays_contended {
            flags |= CONTENDED;
        } else if slots.write.has(PRIVATE) {
            if slots.write.is_contended() {
                self.demote(&mut writes, &mut reads, &mut local.lists);
                flags &= !READ_SETS;
            }
            drop_outdated(&mut writes, &mut reads);
        }
        let mut kept = access;
        let mut race = |earlier: Cell| local.conflicts.race(self, access, earlier);

        if writes.any(|cell| cell.subsumes(access)) {
        } else if access.is_write() {
            writes.for_each(|cell| cell.check_and_update(access, &mut kept, clock, &mut race));
            reads.for_each(|cell| cell.check_and_update(access, &mut kept, clock, &mut race));
            if flags & READ_SETS != 0
                && !stays_contended
                && !self.sweep_read_sets(access, clock, &mut local.conflicts)
            {
                flags &= !READ_SETS;
            }
            writes.add(self, kept, clock, &mut local.lists);
        } else {
            writes.for_each(|cell| {
                if cell.races_with(access, clock) {
                    race(*cell);
                }
            });
            reads.for_each(|cell| cell.check_and_update(access, &mut kept, clock, |_| {}));
            if reads.is_crowded(access, clock) {
                if flags & READ_SETS == 0 {
                    self.wipe_read_sets();
                    flags |= READ_SETS;
                }
                local.read_sets.add(self, kept, clock);
            } else {
                reads.add(self, kept, clock, &mut local.lists);
            }
        }

        // A cell that moves to the overflow slot is there before it leaves the primary cells.
        let (write, read) = (writes.first, reads.first);
        let (overflow_write, overflow_read) = (
            writes.close(&mut local.lists),
            reads.close(&mut local.lists),
        );
        if skips_list {
            flags |= MORE_WRITES;
        } else if overflow_write != Value::EMPTY {
            self.overflow_write()
                .change(slots.overflow_write, overflow_write);
            flags |= MORE_WRITES;
        }
        if overflow_read != Value::EMPTY {
            self.overflow_read()
                .change(slots.overflow_read, overflow_read);
            flags |= MORE_READS;
        }
        let new = Slots {
            write: Value::new(write, flags),
            read: Value::new(read, 0),
            overflow_write: if skips_list {
                slots.overflow_write
            } else {
                overflow_write
            },
            overflow_read,
        };
        flags |= if new.are_private() { PRIVATE } else { 0 };
        self.primary().read.change(slots.read, new.read);
        self.primary().write.set(Value::new(write, flags));
    }

    /// Checks the write that releasing the word's memory counts as. The caller sees to the block's
    /// allocation, and overwrites the primary cells.
    #[inline(never)]
    pub(super) fn check_release(self, epoch: Epoch, clock: &VectorClock, local: &mut Local) {
        let access = Cell::new(epoch, AccessKind::Write, Bytes::ALL);
        self.rewrite::<true>(
            Slots::load(self, self.primary().write.get()),
            access,
            clock,
            local,
        );
    }

    /// Frees the word's lists. The caller overwrites the primary cells.
    #[inline(never)]
    pub(super) fn drop_lists(self, local: &mut Local) {
        let slots = Slots::load(self, self.primary().write.get());
        for (writes, second) in [(true, slots.overflow_write), (false, slots.overflow_read)] {
            if second.has(LISTED) {
                let mut cells = CellSet::open::<true>(self, writes, Cell::EMPTY, second);
                cells.for_each(|cell| *cell = Cell::EMPTY);
                cells.close(&mut local.lists);
            }
        }
    }
}
