//! Updates without a lock: the thread has been here before, and only replaces or moves its own cells. It
//! takes no lock, allocates nothing and calls nothing.

use racewarden_engine::{Bytes, Cell, VectorClock};

use super::Word;
use super::slot::{
    LISTED, LOCKED, MARKED, MORE_READS, MORE_WRITES, PRIVATE, READ_SETS, Slot, Value,
};

/// The one cell that subsumes both the thread's own `old` cell and `access`, if there is one.
#[inline(always)]
fn replaced(old: Cell, access: Cell) -> Option<Cell> {
    (old.thread() == access.thread()).then(|| own_replaced(old, access))?
}

/// The same for a cell that is known to be the thread's.
#[inline(always)]
pub(super) fn own_replaced(old: Cell, access: Cell) -> Option<Cell> {
    match old.is_covered_by(access) {
        true => Some(access),
        false => old.merges_with(access).then(|| old.merged(access)),
    }
}

/// Whether every cell of a word with these primary cells is of the thread of `access`, which has written it.
#[inline(always)]
pub(super) fn is_own(write: Value, read: Cell, access: Cell) -> bool {
    let flags = write.flags() & !MARKED;
    write.cell().thread() == access.thread()
        && (flags == 0 || flags & (PRIVATE | LOCKED | READ_SETS) == PRIVATE)
        && (read.is_empty() || read.thread() == access.thread())
}

/// Whether `access` is a plain write to a marked word.
#[inline(always)]
pub(super) fn meets_mark(write: Value, access: Cell) -> bool {
    access.is_write() && !access.is_atomic() && write.has(MARKED)
}

/// Whether nothing of a word survives `access`.
#[inline(always)]
pub(super) fn covers_all(access: Cell) -> bool {
    access.is_write() && !access.is_atomic() && access.bytes() == Bytes::ALL
}

/// Moves what is left of `old`, which `access` pushes out of the primary cells, to the `second` slot, and
/// gives the cell for the primary cells. All three are one thread's. `None` if that takes a list.
#[inline(always)]
fn step_down(second: &Slot, is_used: bool, old: Cell, access: Cell) -> Option<Cell> {
    let (left, mut kept) = (old.without_subsumed(access), access);
    if is_used {
        let older = second.get();
        if older.has(LISTED) {
            return None;
        } else if older.cell().merges_with(access) {
            kept = kept.merged(older.cell());
        } else if !older
            .cell()
            .without_subsumed(access)
            .without_subsumed_in_thread(left)
            .is_empty()
        {
            return None;
        }
    }
    second.set_cell(left);
    Some(kept)
}

impl Word {
    /// Deals with an access to a word whose cells are all its thread's. If it gives false, it has changed
    /// nothing.
    #[inline(always)]
    pub fn try_update_own(self, access: Cell, log: impl FnOnce()) -> bool {
        let (write, read) = (self.primary().write.get(), self.primary().read.get().cell());
        is_own(write, read, access) && self.try_own(write, read, access, log).is_some()
    }

    /// Tells whether it dealt with the access. If not, it has changed nothing.
    #[inline(always)]
    pub(super) fn try_unlocked(
        self,
        access: Cell,
        clock: &VectorClock,
        log: impl FnOnce(),
    ) -> bool {
        let (write, read) = (self.primary().write.get(), self.primary().read.get().cell());
        if is_own(write, read, access) {
            self.try_own(write, read, access, log).is_some()
        } else {
            !access.is_write() && self.try_shared_read(write, read, access, clock, log)
        }
    }

    /// There is nothing to check. The overflow cells are left as they are unless a cell moves there.
    #[inline(always)]
    fn try_own(self, write: Value, read: Cell, access: Cell, log: impl FnOnce()) -> Option<()> {
        let mut flags = write.flags();
        if access.is_write() {
            if meets_mark(write, access) || covers_all(access) && write.has(PRIVATE) {
                return None;
            }
            let old = write.cell();
            let claim = (old.bytes() == Bytes(0)).then_some(access);
            let kept = match own_replaced(old, access).or(claim) {
                Some(kept) => kept,
                None => {
                    flags |= MORE_WRITES | PRIVATE;
                    step_down(self.overflow_write(), write.has(MORE_WRITES), old, access)?
                }
            };
            log();
            self.primary().write.set(Value::new(kept, flags));
            if !read.is_empty() {
                self.primary().read.set_cell(read.without_subsumed(access));
            }
        } else {
            let first = read.is_empty().then_some(access);
            let kept = match first.or(own_replaced(read, access)) {
                Some(kept) => kept,
                None => {
                    flags |= MORE_READS | PRIVATE;
                    step_down(self.overflow_read(), write.has(MORE_READS), read, access)?
                }
            };
            log();
            self.primary()
                .write
                .change(write, Value::new(write.cell(), flags));
            self.primary().read.set_cell(kept);
        }
        Some(())
    }

    /// Whether it is plain, without opening a list, that no write races with a read.
    #[inline(always)]
    pub(super) fn writes_allow(self, write: Value, read: Cell, clock: &VectorClock) -> bool {
        if write.is_contended() && !read.is_atomic() {
            return false;
        }
        if write.has(MORE_WRITES) {
            let second = self.overflow_write().get();
            if second.has(LISTED) {
                return second.is_list_of_one_thread() && write.cell().precedes(read, clock);
            } else if second.cell().races_with(read, clock) {
                return false;
            }
        }
        !write.cell().races_with(read, clock)
    }

    /// Deals with a read if `slot` holds the thread's own cell, and that can subsume both.
    #[inline(always)]
    pub(super) fn try_replacing(
        self,
        slot: &Slot,
        write: Value,
        access: Cell,
        clock: &VectorClock,
        log: impl FnOnce(),
    ) -> bool {
        let old = slot.get();
        if !old.is_bare_and_own(access) {
            return false;
        } else if old.cell().subsumes(access) {
            return true;
        }
        let kept = own_replaced(old.cell(), access);
        let Some(kept) = kept.filter(|_| self.writes_allow(write, access, clock)) else {
            return false;
        };
        log();
        slot.set_cell(kept);
        true
    }

    #[inline(always)]
    fn try_shared_read(
        self,
        write: Value,
        read: Cell,
        access: Cell,
        clock: &VectorClock,
        log: impl FnOnce(),
    ) -> bool {
        let is_first =
            read.is_empty() && write.cell().thread() == access.thread() && !write.has(LOCKED);
        let Some(kept) = replaced(read, access).or(is_first.then_some(access)) else {
            return write.has(MORE_READS)
                && self.try_replacing(self.overflow_read(), write, access, clock, log);
        };
        let is_allowed = self.writes_allow(write, access, clock);
        if is_allowed {
            log();
            self.primary().read.set_cell(kept);
        }
        is_allowed
    }
}
