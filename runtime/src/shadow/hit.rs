//! The first tier: the pair already stands for the access.
//!
//! This is `Cell::includes` in two instructions, which the access hooks have in assembly:
//! `slot | (bytes ^ IGNORED) == pattern`. The `or` sets every bit that does not matter, so one
//! comparison checks the thread, the epoch, the bytes and that the cell is not atomic. An access that
//! leaves its word shifts a byte into the atomic bit, and so never hits.

use racewarden_engine::{Cell, Stamp, VectorClock};

use super::Word;
use super::map::Pair;
use super::slot::{CONSTANT, MORE_WRITES, Slot};

/// A read slot holds only reads and a write slot only writes, so the write bit is among these.
pub(crate) const IGNORED: u64 = Cell::BYTES | Cell::WRITE | Cell::SPARE;

const _: () = assert!(Cell::ATOMIC == Cell::BYTES + 1);

/// What a thread at `stamp` compares slots with.
#[inline(always)]
pub(crate) fn pattern(stamp: Stamp) -> u64 {
    stamp.to_bits() | IGNORED
}

/// Whether the calling thread is still at `stamp`.
#[inline(always)]
pub(crate) fn is_current(stamp: Stamp) -> bool {
    crate::arch::tls::hit_pattern::get() == pattern(stamp) as usize
}

impl Pair {
    /// The hooks' test, for any kind of access.
    #[inline(always)]
    pub(crate) fn is_hit(&self, access: Cell) -> bool {
        let atomic = access.to_bits() & Cell::ATOMIC;
        let ignored = IGNORED ^ u64::from(access.bytes().0) | atomic;
        let hits = |slot: &Slot| slot.get().0 | ignored == pattern(access.stamp()) | atomic;
        !access.is_write() && hits(&self.read) || hits(&self.write)
    }

    /// Whether reads of the word need not be remembered, as nothing can write to it.
    #[inline(always)]
    pub(crate) fn is_constant(&self) -> bool {
        self.read.get() == CONSTANT
    }

    /// Whether the access leaves the word as it is.
    #[inline(always)]
    pub(crate) fn stands_for(&self, access: Cell) -> bool {
        self.is_hit(access) || !access.is_write() && self.is_constant()
    }
}

impl Word {
    /// Whether it is plain at a glance that every write of the word happens before `clock`.
    #[inline(always)]
    pub(crate) fn is_written_before(self, clock: &VectorClock) -> bool {
        let write = self.pair().write.get();
        !write.has(MORE_WRITES) && clock.has_seen(write.cell().stamp())
    }
}
