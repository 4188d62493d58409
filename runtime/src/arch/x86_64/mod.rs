//! x86-64 with the System V calling convention.

pub(crate) mod frames;
pub(crate) mod runs;
pub(crate) mod stubs;
pub(crate) mod tls;

/// The size of the pages that mappings are made of.
pub(crate) const PAGE_BYTES: usize = 4096;

/// Linux hands out no address above this many bits unless a program asks for one.
pub(crate) const ADDRESS_BITS: u32 = 47;
