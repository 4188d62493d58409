//! The allocator for the runtime's own data, apart from the program's heap.

use std::alloc::{GlobalAlloc, Layout};

use dlmalloc::Dlmalloc;

use crate::arch::PAGE_BYTES;
use crate::lock::Mutex;
use crate::{pages, rank};

pub static ARENA: Mutex<Dlmalloc<Pages>, { rank::ALLOCATOR }> =
    Mutex::new(Dlmalloc::new_with_allocator(Pages));

/// The least that is asked of the kernel at a time.
const GROWTH_BYTES: usize = 4 << 20;

pub struct Pages;

// SAFETY: `alloc` gives fresh zeroed pages or null, and they are never taken back.
unsafe impl dlmalloc::Allocator for Pages {
    fn alloc(&self, size: usize) -> (*mut u8, usize, u32) {
        let size = size.max(GROWTH_BYTES).next_multiple_of(PAGE_BYTES);
        let start = pages::map(size, PAGE_BYTES);
        (start.unwrap_or(0) as *mut u8, start.map_or(0, |_| size), 0)
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        std::ptr::null_mut()
    }

    fn free_part(&self, _: *mut u8, _: usize, _: usize) -> bool {
        false
    }

    fn free(&self, _: *mut u8, _: usize) -> bool {
        false
    }

    fn can_release_part(&self, _: u32) -> bool {
        false
    }

    fn allocates_zeros(&self) -> bool {
        true
    }

    fn page_size(&self) -> usize {
        PAGE_BYTES
    }
}

struct Private;

#[global_allocator]
static PRIVATE: Private = Private;

// SAFETY: every call goes to one `Dlmalloc` under a lock, with the layout that Rust gave.
unsafe impl GlobalAlloc for Private {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: a `Layout` is a valid size and alignment.
        unsafe { ARENA.lock().malloc(layout.size(), layout.align()) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller got `block` from here, with this layout.
        unsafe { ARENA.lock().free(block, layout.size(), layout.align()) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller got `block` from here, with this layout.
        unsafe {
            ARENA
                .lock()
                .realloc(block, layout.size(), layout.align(), size)
        }
    }
}
