//! The program's allocations, from any thread at any moment.

use racewarden_detect::heap::{self, Fresh};
use racewarden_store::blocks::{Block, Span};
use racewarden_store::stacks::Site;

use crate::state::Thread;
use crate::{callers, entry, report, sink};

/// The program makes a call that is not async-signal-safe.
#[inline(always)]
fn calls_unsafely(thread: &Thread, site: Site) -> Site {
    if thread.handling != 0 {
        report::signal_unsafe_call(thread.fast(), site, thread.handling);
    }
    callers::classify(site)
}

/// Allocates `size` bytes at a multiple of `align`, a power of two.
#[inline(always)]
pub fn allocate(site: Site, size: usize, align: usize) -> Option<Fresh> {
    let checked = entry::try_with(
        #[inline(always)]
        |thread| {
            let site = calls_unsafely(thread, site);
            heap::allocate(thread, site, size, align)
        },
    );
    checked.unwrap_or_else(|| heap::allocate_anonymously(size, align))
}

#[inline(always)]
pub fn free(site: Site, block: Block) {
    let checked = entry::try_with(
        #[inline(always)]
        |thread| {
            let site = calls_unsafely(thread, site);
            heap::free(thread, site, block);
        },
    );
    checked.unwrap_or_else(|| heap::free_anonymously(block));
}

/// The block that starts at `address`, if that is in this heap. Ends the process, as glibc would, if the
/// address is elsewhere in the heap.
#[inline(always)]
pub fn block_starting_at(address: usize) -> Option<Block> {
    match Span::at(address)?.block_at(address) {
        Some(block) if block.address() == address && block.was_allocated() => Some(block),
        _ => invalid_free(address),
    }
}

#[cold]
fn invalid_free(address: usize) -> ! {
    report::warn(&format!(
        "aborting: the program freed {address:#x}, where no heap block starts"
    ));
    std::process::abort()
}

/// Ends the process, as the options do not let this allocation give null.
#[cold]
pub fn failed_allocation(site: Site, size: usize, cause: &str) -> ! {
    let cause = format!("an allocation of {size} bytes failed, as {cause}");
    entry::try_with(|thread| report::failed_allocation(thread, site, &cause));
    sink::fatal(&cause)
}
