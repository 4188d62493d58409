//! The program's heap.
//!
//! The runtime has an allocator of its own so that any address leads to its block at once, and a
//! freed block stays in quarantine for a while before it is used again.

mod central;
mod large;
mod cache;

use std::ops::Range;

use racewarden_sys::pages;

use crate::blocks::{Block, Class};

pub use cache::HeapCache;
pub use central::CENTRAL;
pub use large::{LARGE, is_kept_in_memory};

/// A block that is free, and on no list.
#[derive(Clone, Copy)]
pub struct Vacant {
    pub block: Block,
    /// Whether it is known to hold zeros.
    pub is_zero: bool,
}

/// A block of at least `size` bytes at a multiple of `align`, a power of two. `None` if that takes a
/// new [`Mapping`].
#[inline(always)]
pub fn take(cache: &mut HeapCache, size: usize, align: usize) -> Option<Vacant> {
    let (block, is_zero) = match Class::small(size, align) {
        Some(class) => (cache.take(class)?, false),
        None => large::reuse(size, align)?,
    };
    Some(Vacant { block, is_zero })
}

/// Puts a freed block in quarantine. Its shadow has been cleared.
#[inline(always)]
pub fn put(cache: &mut HeapCache, block: Block) {
    match block.span().is_large() {
        true => large::free(block.span()),
        false => cache.put(block),
    }
}

/// New pages for the heap. Something else may have been there, so the caller forgets their past first.
pub struct Mapping {
    bytes: Range<usize>,
    class: Option<Class>,
}

impl Mapping {
    /// Pages with room for the block that [`take`] could not give.
    pub fn new(size: usize, align: usize) -> Option<Self> {
        let class = Class::small(size, align);
        let (len, align) = match class {
            Some(_) => (central::ARENA_BYTES, central::ARENA_BYTES),
            None => (large::capacity(size)?, align),
        };
        let start = pages::map(len, align)?;
        Some(Self {
            bytes: start..start + len,
            class,
        })
    }

    pub fn bytes(&self) -> Range<usize> {
        self.bytes.clone()
    }

    /// Adds the pages to the heap, and gives the block that they were made for.
    pub fn into_block(self) -> Option<Vacant> {
        let block = match self.class {
            Some(class) => CENTRAL.lock().take_from_new_arena(class, self.bytes)?,
            None => large::occupy(self.bytes),
        };
        Some(Vacant {
            block,
            is_zero: self.class.is_none(),
        })
    }
}
