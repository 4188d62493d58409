//! The two commonest cases that take a lock, in which no race is possible.

use racewarden_engine::{Cell, Lifetime, VectorClock};

use super::slot::{LISTED, LOCKED, MORE_READS, MORE_WRITES, READ_SETS, Value};
use super::unlocked::{covers_all, is_own, meets_mark};
use super::{Local, Word, overflow};

impl Word {
    /// Deals with an access that [`try_unlocked`](Self::try_unlocked) turned down, or changes nothing.
    #[inline(always)]
    pub(super) fn try_common_cases(
        self,
        access: Cell,
        clock: &VectorClock,
        local: &mut Local,
        log: impl FnOnce(),
    ) -> bool {
        let (write, read) = (self.primary().write.get(), self.primary().read.get().cell());
        if meets_mark(write, access) {
            false
        } else if write.is_private() {
            is_own(write, read, access) && self.try_list(write, read, access, local, log).is_some()
        } else {
            self.try_taking_over(write, read, access, clock, log)
                .is_some()
        }
    }

    /// The word is the thread's own, and the cell that leaves the primary cells belongs on a list.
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
            self.drop_lists(local);
            self.primary().write.set_cell(access);
            self.primary().read.set(Value::EMPTY);
        } else if access.is_write() {
            write.has(MORE_WRITES).then_some(())?;
            let kept =
                overflow::step_down(self, self.overflow_write(), write.cell(), access, local)?;
            log();
            self.primary().write.set(Value::new(kept, write.flags()));
            self.primary().read.set_cell(read.without_subsumed(access));
        } else {
            write.has(MORE_READS).then_some(())?;
            let kept = overflow::step_down(self, self.overflow_read(), read, access, local)?;
            log();
            self.primary().read.set_cell(kept);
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
        let is_replaced = old.without_subsumed(access).is_empty() && old.precedes(access, clock);
        let other = if access.is_write() {
            read
        } else {
            write.cell()
        };
        if !is_replaced
            || write.has(LOCKED | MORE_READS | READ_SETS)
            || write.cell().is_empty()
            || other.races_with(access, clock)
        {
            return None;
        }
        let second = self.overflow_write_if_used(write);
        let is_untouched =
            !access.is_write() || second.cell().without_subsumed(access) == second.cell();
        if second.has(LISTED)
            || !is_untouched
            || second.cell().races_with(access, clock)
            || !are_written(write, second, access) && self.check_lifetime(clock).is_some()
            || !self.try_lock(write)
        {
            return None;
        }
        if self.primary().read.get().cell() != read || self.overflow_write_if_used(write) != second
        {
            self.primary().write.set(write);
            return None;
        }
        log();
        if access.is_write() {
            if read.precedes(access, clock) {
                self.primary().read.set_cell(read.without_subsumed(access));
            }
            self.primary().write.set(Value::new(access, write.flags()));
        } else {
            self.primary().read.set_cell(access);
            self.primary().write.set(write);
        }
        Some(())
    }

    #[inline(always)]
    pub(super) fn overflow_write_if_used(self, write: Value) -> Value {
        match write.has(MORE_WRITES) {
            true => self.overflow_write().get(),
            false => Value::EMPTY,
        }
    }
}

/// Whether plain writes hold all the bytes of `access`. What races with the block's allocation then
/// races with them.
#[inline(always)]
pub(super) fn are_written(write: Value, second: Value, access: Cell) -> bool {
    let second = if second.has(LISTED) {
        Cell::EMPTY
    } else {
        second.cell()
    };
    Lifetime::is_checked_by([write.cell(), second], access)
}
