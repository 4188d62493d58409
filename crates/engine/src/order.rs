//! Memory orders, with one type per operation so that a releasing load cannot be written.
//!
//! `seq_cst` adds no happens-before edge beyond acquire and release (C++20 [atomics.order]).

/// The order of a load, or of a compare-exchange that fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum LoadOrder {
    Relaxed,
    Acquire,
    SeqCst,
}

/// The order of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum StoreOrder {
    Relaxed,
    Release,
    SeqCst,
}

/// The order of a read-modify-write or a fence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Order {
    Relaxed,
    Acquire,
    Release,
    AcqRel,
    SeqCst,
}

impl LoadOrder {
    /// Whether it is an acquire operation.
    #[inline]
    pub fn acquires(self) -> bool {
        self != Self::Relaxed
    }
}

impl StoreOrder {
    /// Whether it is a release operation.
    #[inline]
    pub fn releases(self) -> bool {
        self != Self::Relaxed
    }
}

impl Order {
    /// The order of the reading half.
    #[inline]
    pub const fn load(self) -> LoadOrder {
        match self {
            Self::Relaxed | Self::Release => LoadOrder::Relaxed,
            Self::Acquire | Self::AcqRel => LoadOrder::Acquire,
            Self::SeqCst => LoadOrder::SeqCst,
        }
    }

    /// The order of the writing half.
    #[inline]
    pub const fn store(self) -> StoreOrder {
        match self {
            Self::Relaxed | Self::Acquire => StoreOrder::Relaxed,
            Self::Release | Self::AcqRel => StoreOrder::Release,
            Self::SeqCst => StoreOrder::SeqCst,
        }
    }
}
