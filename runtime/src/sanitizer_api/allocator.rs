//! The program's view of the heap: its hooks and its queries.

use std::ffi::c_int;

use racewarden_services::heap_hooks;
use racewarden_store::blocks::{Block, Span};

pub(super) fn live_block_holding(address: usize) -> Option<Block> {
    Block::holding(address)
        .filter(|block| block.freed().is_none() && address - block.address() < block.size().max(1))
}

fn live_block_at(address: usize) -> Option<Block> {
    live_block_holding(address).filter(|block| block.address() == address)
}

intercept! { call, real;
    /// Gives the number of pairs that are installed, or 0 if this one is not.
    fn __sanitizer_install_malloc_and_free_hooks(on_malloc: usize, on_free: usize) -> c_int {
        heap_hooks::install(on_malloc, on_free)
    }

    fn __sanitizer_get_estimated_allocated_size(size: usize) -> usize {
        size
    }

    fn __sanitizer_get_ownership(address: usize) -> c_int {
        live_block_at(address).is_some().into()
    }

    fn __sanitizer_get_allocated_begin(address: usize) -> usize {
        live_block_holding(address).map_or(0, Block::address)
    }

    fn __sanitizer_get_allocated_size(address: usize) -> usize {
        live_block_at(address).map_or(0, Block::size)
    }

    fn __sanitizer_get_allocated_size_fast(address: usize) -> usize {
        live_block_at(address).map_or(0, Block::size)
    }

    /// This and the next two look at every block, so that allocating need keep no count.
    fn __sanitizer_get_current_allocated_bytes() -> usize {
        Span::all().map(Span::live_bytes).sum()
    }

    fn __sanitizer_get_heap_size() -> usize {
        Span::all().map(Span::held_bytes).sum()
    }

    fn __sanitizer_get_free_bytes() -> usize {
        Span::all().map(|span| span.held_bytes().saturating_sub(span.live_bytes())).sum()
    }

    /// What the heap has given back is no longer counted as part of it.
    fn __sanitizer_get_unmapped_bytes() -> usize {
        0
    }
}
