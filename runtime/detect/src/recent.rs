//! A thread's last operation on each of a few atomics.
//!
//! The shadow subsumes most operations that a thread repeats within an epoch, and those are not logged. The
//! search for a race's cause needs two sorts of them all the same: a load that differs from the last of its
//! address, and the first few writes after new accesses.

use racewarden_engine::causes::Operation;
use racewarden_sys::arch::ADDRESS_BITS;

const SLOTS: usize = 32;
/// How many subsumed writes are logged before something else has to be.
const MOST_WRITES: u32 = 16;

const ADDRESS: u64 = (1 << ADDRESS_BITS) - 1;
const IS_WRITE: u64 = 1 << ADDRESS_BITS;
const OPERATION_SHIFT: u32 = ADDRESS_BITS + 1;
const SITE_SHIFT: u32 = OPERATION_SHIFT + 4;

#[derive(Default)]
pub struct Recent {
    /// An address with what was done above it, and a load's value or a write's `progress`.
    slots: [[u64; 2]; SLOTS],
    /// The history's position after the last subsumed write.
    pub(crate) position: usize,
    /// How often anything else has been logged between two such writes, and how many have come since.
    progress: u64,
    writes: u32,
}

#[inline(always)]
fn slot_of(address: usize) -> usize {
    ((address as u32).wrapping_mul(0x9e37_79b9) >> (u32::BITS - SLOTS.ilog2())) as usize
}

#[inline(always)]
fn key(address: usize, operation: Operation) -> u64 {
    address as u64 | u64::from(operation.to_bits()) << OPERATION_SHIFT
}

/// How a load compares with the last operation on its address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Load {
    Same,
    Differs,
    Unknown,
}

impl Recent {
    /// Notes any load. Those from different `site`s differ.
    #[inline(always)]
    pub(crate) fn load(
        &mut self,
        address: usize,
        operation: Operation,
        site: usize,
        value: u64,
    ) -> Load {
        let new = [key(address, operation) | (site as u64) << SITE_SHIFT, value];
        match std::mem::replace(&mut self.slots[slot_of(address)], new) {
            old if old == new => Load::Same,
            [old, _] if old & ADDRESS == address as u64 => Load::Differs,
            _ => Load::Unknown,
        }
    }

    /// Notes a write or a failed compare-exchange that the shadow has subsumed, and tells whether to log it.
    /// The history is at `position`.
    #[inline(always)]
    pub(crate) fn write(&mut self, address: usize, operation: Operation, position: usize) -> bool {
        if std::mem::replace(&mut self.position, position) != position {
            (self.progress, self.writes) = (self.progress + 1, 0);
        }
        let new = [key(address, operation) | IS_WRITE, self.progress];
        let is_new = std::mem::replace(&mut self.slots[slot_of(address)], new) != new
            && self.writes < MOST_WRITES;
        self.writes += u32::from(is_new);
        is_new
    }

    /// The low bits of what the thread last loaded from `address`.
    pub fn value_loaded(&self, address: usize) -> Option<u64> {
        let [known, value] = self.slots[slot_of(address)];
        (known & (ADDRESS | IS_WRITE) == address as u64).then_some(value)
    }
}
