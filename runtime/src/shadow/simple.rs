//! The third tier: the two commonest cases that take a lock, in which no race is possible.

use racewarden_engine::{Cell, VectorClock};

use super::quick::{covers_all, ends_objects, is_own};
use super::side;
use super::slot::{LISTED, LOCKED, MORE_READS, MORE_WRITES, SHEETS, Value};
use super::{Local, Word};

impl Word {
    /// Deals with an access that [`try_quickly`](Self::try_quickly) turned down, or changes nothing.
    #[inline(always)]
    pub(super) fn try_simply(
        self,
        access: Cell,
        clock: &VectorClock,
        local: &mut Local,
        log: impl FnOnce(),
    ) -> bool {
        let (write, read) = (self.pair().write.get(), self.pair().read.get().cell());
        if ends_objects(write, access) {
            false
        } else if write.is_private() {
            is_own(write, read, access) && self.try_list(write, read, access, local, log).is_some()
        } else {
            self.try_taking_over(write, read, access, clock, log)
                .is_some()
        }
    }

    /// The word is the thread's own, and the cell that leaves the pair belongs on a list.
    #[inline(always)]
    fn try_list(
        self,
        write: Value,
        read: Cell,
        access: Cell,
        local: &mut Local,
        log: impl FnOnce(),
    ) -> Option<()> {
        if covers_all(access) {
            log();
            self.drop_extras(false, local);
            self.pair().write.set_cell(access);
            self.pair().read.set(Value::EMPTY);
        } else if access.is_write() {
            write.has(MORE_WRITES).then_some(())?;
            let kept = side::step_down(self, self.second_write(), write.cell(), access, local)?;
            log();
            self.pair().write.set(Value::new(kept, write.flags()));
            self.pair().read.set_cell(read.outlasting(access));
        } else {
            write.has(MORE_READS).then_some(())?;
            let kept = side::step_down(self, self.second_read(), read, access, local)?;
            log();
            self.pair().read.set_cell(kept);
        }
        Some(())
    }

    /// The word has been handed over: the access takes the place of a cell that happens before it.
    #[inline(always)]
    fn try_taking_over(
        self,
        write: Value,
        read: Cell,
        access: Cell,
        clock: &VectorClock,
        log: impl FnOnce(),
    ) -> Option<()> {
        let old = if access.is_write() {
            write.cell()
        } else {
            read
        };
        let is_replaced = old.outlasting(access).is_empty() && old.precedes(access, clock);
        let other = if access.is_write() {
            read
        } else {
            write.cell()
        };
        if !is_replaced
            || write.has(LOCKED | MORE_READS | SHEETS)
            || write.cell().is_empty()
            || other.races_with(access, clock)
        {
            return None;
        }
        let second = self.second_write_if_used(write);
        let is_untouched = !access.is_write() || second.cell().outlasting(access) == second.cell();
        if second.has(LISTED)
            || !is_untouched
            || second.cell().races_with(access, clock)
            || !are_written(write, second, access) && self.unseen_birth(clock).is_some()
            || !self.try_lock(write)
        {
            return None;
        }
        if self.pair().read.get().cell() != read || self.second_write_if_used(write) != second {
            self.pair().write.set(write);
            return None;
        }
        log();
        if access.is_write() {
            if read.precedes(access, clock) {
                self.pair().read.set_cell(read.outlasting(access));
            }
            self.pair().write.set(Value::new(access, write.flags()));
        } else {
            self.pair().read.set_cell(access);
            self.pair().write.set(write);
        }
        Some(())
    }

    #[inline(always)]
    pub(super) fn second_write_if_used(self, write: Value) -> Value {
        match write.has(MORE_WRITES) {
            true => self.second_write().get(),
            false => Value::EMPTY,
        }
    }
}

/// Whether plain writes hold all the bytes of `access`. What races with the block's allocation then
/// races with them.
#[inline(always)]
pub(super) fn are_written(write: Value, second: Value, access: Cell) -> bool {
    let written = |cell: Cell| if cell.is_atomic() { 0 } else { cell.bytes().0 };
    let second = if second.has(LISTED) {
        Cell::EMPTY
    } else {
        second.cell()
    };
    access.bytes().0 & !(written(write.cell()) | written(second)) == 0
}
