//! The second tier: the thread has been here before, and only renews its own cell. It takes no
//! lock, allocates nothing and calls nothing.

use racewarden_engine::{Cell, VectorClock};

use super::Word;
use super::slot::{LISTED, LOCKED, MORE_READS, MORE_WRITES, OBJECTS, SHEETS, Value};

/// The one cell that stands for both the thread's own `old` cell and `access`, if there is one.
#[inline(always)]
pub(super) fn renewed(old: Cell, access: Cell) -> Option<Cell> {
    if old.merges_with(access) {
        Some(old.merged(access))
    } else {
        (old.thread() == access.thread() && old.outlasting(access).is_empty()).then_some(access)
    }
}

impl Word {
    /// The commonest cases of [`try_quickly`](Self::try_quickly), which need few enough registers
    /// that a leaf function saves none: the pair is all that the word has, and is the thread's own.
    #[inline(always)]
    pub(crate) fn try_alone(self, access: Cell, clock: &VectorClock, log: impl FnOnce()) -> bool {
        let (write, read) = (self.pair().write.get(), self.pair().read.get().0);
        if write.flags() != 0 {
            return false;
        }
        let (write, read) = (write.cell(), Cell::from_bits(read));
        if access.is_write() {
            let Some(kept) = renewed(write, access) else {
                return false;
            };
            if !read.is_empty() && read.thread() != access.thread() {
                return false;
            }
            log();
            self.pair().write.set_cell(kept);
            if !read.is_empty() {
                self.pair().read.set_cell(read.outlasting(access));
            }
        } else {
            let owns_write = write.thread() == access.thread();
            if !owns_write && !clock.has_seen(write.stamp()) {
                return false;
            }
            let first = || (read.is_empty() && owns_write).then_some(access);
            let Some(kept) = renewed(read, access).or_else(first) else {
                return false;
            };
            log();
            self.pair().read.set_cell(kept);
        }
        true
    }

    /// Tells whether it dealt with the access. If not, it has changed nothing.
    #[inline(always)]
    pub(crate) fn try_quickly(self, access: Cell, clock: &VectorClock, log: impl FnOnce()) -> bool {
        if access.is_write() {
            self.try_write(access, log).is_some()
        } else {
            self.try_read(access, clock, log).is_some()
        }
    }

    /// Whether it is plain, without opening a list, that no write races with a read.
    #[inline(always)]
    pub(super) fn writes_allow(self, write: Value, read: Cell, clock: &VectorClock) -> bool {
        if write.has(MORE_WRITES) {
            let second = self.second_write().get();
            if second.has(LISTED) {
                return second.is_list_of_one_thread() && write.cell().precedes(read, clock);
            } else if second.cell().races_with(read, clock) {
                return false;
            }
        }
        !write.cell().races_with(read, clock)
    }

    #[inline(always)]
    fn try_read(self, access: Cell, clock: &VectorClock, log: impl FnOnce()) -> Option<()> {
        let write = self.pair().write.get();
        let read = self.pair().read.get().cell();
        let (slot, kept) = if let Some(kept) = renewed(read, access) {
            (&self.pair().read, kept)
        } else if read.is_empty() && write.cell().thread() == access.thread() && !write.has(LOCKED)
        {
            (&self.pair().read, access)
        } else if write.has(MORE_READS) {
            let second = self.second_read().get();
            if second.has(LISTED) {
                return None;
            } else if second.cell().includes(access) {
                return Some(());
            }
            (self.second_read(), renewed(second.cell(), access)?)
        } else {
            return None;
        };
        self.writes_allow(write, access, clock).then(|| {
            log();
            slot.set_cell(kept);
        })
    }

    #[inline(always)]
    fn try_write(self, access: Cell, log: impl FnOnce()) -> Option<()> {
        let write = self.pair().write.get();
        let read = self.pair().read.get().cell();
        let objects = if access.is_atomic() { 0 } else { OBJECTS };
        if write.has(LOCKED | MORE_WRITES | MORE_READS | SHEETS | objects) {
            return None;
        }
        let kept = Value::new(renewed(write.cell(), access)?, write.flags());
        if read.is_empty() {
            log();
            self.pair().write.set(kept);
        } else if read.thread() == access.thread() {
            log();
            self.pair().write.set(kept);
            self.pair().read.set_cell(read.outlasting(access));
        } else {
            return None;
        }
        Some(())
    }
}
