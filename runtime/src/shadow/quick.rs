//! The second tier: the thread has been here before, and only renews or moves its own cells. It
//! takes no lock, allocates nothing and calls nothing.

use racewarden_engine::{Bytes, Cell, VectorClock};

use super::Word;
use super::slot::{LISTED, LOCKED, MORE_READS, MORE_WRITES, OBJECTS, PRIVATE, SHEETS, Slot, Value};

/// The one cell that stands for both the thread's own `old` cell and `access`, if there is one.
#[inline(always)]
pub(super) fn renewed(old: Cell, access: Cell) -> Option<Cell> {
    if old.merges_with(access) {
        Some(old.merged(access))
    } else {
        (old.thread() == access.thread() && old.outlasting(access).is_empty()).then_some(access)
    }
}

/// Whether every cell of a word with this pair is of the thread of `access`, which has written it.
#[inline(always)]
pub(super) fn is_own(write: Value, read: Cell, access: Cell) -> bool {
    let flags = write.flags() & !OBJECTS;
    write.cell().thread() == access.thread()
        && (flags == 0 || flags & (PRIVATE | LOCKED | SHEETS) == PRIVATE)
        && (read.is_empty() || read.thread() == access.thread())
}

/// Whether `access` ends the objects of a word with these flags.
#[inline(always)]
pub(super) fn ends_objects(write: Value, access: Cell) -> bool {
    access.is_write() && !access.is_atomic() && write.has(OBJECTS)
}

/// Whether nothing of a word outlasts `access`.
#[inline(always)]
pub(super) fn covers_all(access: Cell) -> bool {
    access.is_write() && !access.is_atomic() && access.bytes() == Bytes::ALL
}

/// Moves what is left of `old`, which `access` pushes out of the pair, to the `second` slot, and
/// gives the cell for the pair. All three are one thread's. `None` if that takes a list.
#[inline(always)]
fn step_down(second: &Slot, is_used: bool, old: Cell, access: Cell) -> Option<Cell> {
    let (left, mut kept) = (old.outlasting(access), access);
    if is_used {
        let older = second.get();
        if older.has(LISTED) {
            return None;
        } else if older.cell().merges_with(access) {
            kept = kept.merged(older.cell());
        } else if !older.cell().outlasting(access).beside(left).is_empty() {
            return None;
        }
    }
    second.set_cell(left);
    Some(kept)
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
        let (write, read) = (self.pair().write.get(), self.pair().read.get().cell());
        if is_own(write, read, access) {
            self.try_own(write, read, access, log).is_some()
        } else {
            !access.is_write()
                && self
                    .try_shared_read(write, read, access, clock, log)
                    .is_some()
        }
    }

    /// There is nothing to check. The second planes are left as they are unless a cell moves there.
    #[inline(always)]
    fn try_own(self, write: Value, read: Cell, access: Cell, log: impl FnOnce()) -> Option<()> {
        let mut flags = write.flags();
        if access.is_write() {
            if ends_objects(write, access) || covers_all(access) && write.has(PRIVATE) {
                return None;
            }
            let old = write.cell();
            let claim = (old.bytes() == Bytes(0)).then_some(access);
            let kept = renewed(old, access).or(claim).or_else(|| {
                flags |= MORE_WRITES | PRIVATE;
                step_down(self.second_write(), write.has(MORE_WRITES), old, access)
            })?;
            log();
            self.pair().write.set(Value::new(kept, flags));
            if !read.is_empty() {
                self.pair().read.set_cell(read.outlasting(access));
            }
        } else {
            let first = read.is_empty().then_some(access);
            let kept = first.or_else(|| renewed(read, access)).or_else(|| {
                flags |= MORE_READS | PRIVATE;
                step_down(self.second_read(), write.has(MORE_READS), read, access)
            })?;
            log();
            self.pair()
                .write
                .change(write, Value::new(write.cell(), flags));
            self.pair().read.set_cell(kept);
        }
        Some(())
    }

    /// Whether it is plain, without opening a list, that no write races with a read.
    #[inline(always)]
    pub(super) fn writes_allow(self, write: Value, read: Cell, clock: &VectorClock) -> bool {
        if write.is_hot() && !read.is_atomic() {
            return false;
        }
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
    fn try_shared_read(
        self,
        write: Value,
        read: Cell,
        access: Cell,
        clock: &VectorClock,
        log: impl FnOnce(),
    ) -> Option<()> {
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
}
