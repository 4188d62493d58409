//! The first tier: the pair already stands for the access.
//!
//! The access hooks make this test in assembly, as `slot | (bytes ^ IGNORED) == pattern`. The `or`
//! sets every bit that does not matter, so one comparison checks the thread, the epoch, the bytes
//! and that the cell is not atomic. An access that leaves its word shifts a byte into the atomic
//! bit, and so never hits.

use racewarden_engine::{Cell, Stamp};

use super::Word;

/// A read slot holds only reads and a write slot only writes, so the write bit is among these.
pub(crate) const IGNORED: u64 = Cell::BYTES | Cell::WRITE | Cell::SPARE;

const _: () = assert!(Cell::ATOMIC == Cell::BYTES + 1);

/// What a thread at `stamp` compares slots with.
#[inline(always)]
pub(crate) fn pattern(stamp: Stamp) -> u64 {
    stamp.to_bits() | IGNORED
}

impl Word {
    /// The plain twin of the hooks' test, for any kind of access.
    #[inline(always)]
    pub(crate) fn is_hit(self, access: Cell) -> bool {
        !access.is_write() && self.pair().read.get().cell().includes(access)
            || self.pair().write.get().cell().includes(access)
    }
}
