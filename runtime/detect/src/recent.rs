//! A thread's last operation on each of a few atomics.
//!
//! The shadow subsumes most operations that a thread repeats within an epoch, and those are not logged. The
//! search for a race's cause needs two sorts of them all the same: a load that reads a new value, and a write
//! that follows new accesses.

use racewarden_engine::causes::Operation;
use racewarden_sys::arch::ADDRESS_BITS;
use racewarden_sys::cache::scatter;

const SLOTS: usize = 32;

#[derive(Default)]
pub struct Recent {
    /// An address with the operation above it, and a load's value. A write sets the top bit, and has `progress`.
    slots: [[u64; 2]; SLOTS],
    /// The history's position after the last operation that was logged.
    pub(crate) position: usize,
    /// How often anything else has been logged between two operations.
    progress: u64,
}

/// What there is to log of an atomic access, besides the access.
#[derive(Clone, Copy)]
pub(crate) struct Note {
    pub operation: Operation,
    /// It is logged even if the shadow subsumes it.
    pub is_new: bool,
}

impl Note {
    pub(crate) const NONE: Self = Self {
        operation: Operation::NONE,
        is_new: false,
    };
}

#[inline(always)]
fn slot_of(address: usize) -> usize {
    (scatter(address as u64) >> (u64::BITS - SLOTS.ilog2())) as usize
}

#[inline(always)]
fn key(address: usize, operation: Operation) -> u64 {
    address as u64 | u64::from(operation.to_bits()) << ADDRESS_BITS
}

impl Recent {
    #[inline(always)]
    pub(crate) fn load(&mut self, address: usize, operation: Operation, value: u64) -> Note {
        self.replace(address, operation, [key(address, operation), value])
    }

    #[inline(always)]
    fn replace(&mut self, address: usize, operation: Operation, new: [u64; 2]) -> Note {
        let old = std::mem::replace(&mut self.slots[slot_of(address)], new);
        Note {
            operation,
            is_new: (old[0] ^ new[0]) | (old[1] ^ new[1]) != 0,
        }
    }

    /// A write, or a compare-exchange that failed. The history is at `position`.
    #[inline(always)]
    pub(crate) fn write(&mut self, address: usize, operation: Operation, position: usize) -> Note {
        self.progress += u64::from(std::mem::replace(&mut self.position, position) != position);
        self.replace(
            address,
            operation,
            [key(address, operation) | 1 << 63, self.progress],
        )
    }

    /// The low bits of what the thread last loaded from `address`, unless it has written there since.
    pub fn value_loaded(&self, address: usize, operation: Operation) -> Option<u64> {
        let [known, value] = self.slots[slot_of(address)];
        (known == key(address, operation)).then_some(value)
    }
}
