//! What a step does, in a few bits.

use crate::{LoadOrder, StoreOrder};

/// Whether a step reads, writes, acquires and releases. A fence neither reads nor writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operation(u8);

impl Operation {
    const READS: u8 = 1;
    const WRITES: u8 = 2;
    const ACQUIRES: u8 = 4;
    const RELEASES: u8 = 8;
    const OF_LOCK: u8 = 16;

    /// That of an access which is no step.
    pub const NONE: Self = Self(0);
    pub const LOCK: Self = Self(Self::OF_LOCK | Self::READS | Self::ACQUIRES);
    pub const UNLOCK: Self = Self(Self::OF_LOCK | Self::WRITES | Self::RELEASES);

    #[inline(always)]
    pub fn load(order: LoadOrder) -> Self {
        Self(Self::READS | Self::fence(order, StoreOrder::Relaxed).0)
    }

    #[inline(always)]
    pub fn store(order: StoreOrder) -> Self {
        Self(Self::WRITES | Self::fence(LoadOrder::Relaxed, order).0)
    }

    #[inline(always)]
    pub fn modify(load: LoadOrder, store: StoreOrder) -> Self {
        Self(Self::READS | Self::WRITES | Self::fence(load, store).0)
    }

    #[inline(always)]
    pub fn fence(load: LoadOrder, store: StoreOrder) -> Self {
        Self(
            (u8::from(load.acquires()) * Self::ACQUIRES)
                | (u8::from(store.releases()) * Self::RELEASES),
        )
    }

    /// Four bits, unless it is a lock's.
    #[inline(always)]
    pub fn to_bits(self) -> u8 {
        self.0
    }

    pub fn from_bits(bits: u8) -> Self {
        Self(bits)
    }

    #[inline(always)]
    pub fn reads(self) -> bool {
        self.0 & Self::READS != 0
    }

    #[inline(always)]
    pub fn writes(self) -> bool {
        self.0 & Self::WRITES != 0
    }

    pub fn acquires(self) -> bool {
        self.0 & Self::ACQUIRES != 0
    }

    pub fn releases(self) -> bool {
        self.0 & Self::RELEASES != 0
    }

    pub fn is_of_lock(self) -> bool {
        self.0 & Self::OF_LOCK != 0
    }
}
