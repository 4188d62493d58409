//! The `malloc` family.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use racewarden_detect::heap::Fresh;
use racewarden_services::{heap, heap_hooks};
use racewarden_store::blocks::{ALIGN, Block};
use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::{host, os};

use super::Call;

pub(super) type Pointer = *mut c_void;

#[cold]
fn fail(cause: c_int) -> Pointer {
    os::set_errno(cause);
    null_mut()
}

#[inline(always)]
fn pointer(block: Option<Fresh>) -> Pointer {
    block.map_or_else(|| fail(libc::ENOMEM), |block| block.address as Pointer)
}

impl Call {
    #[inline(never)]
    pub(super) fn allocate(self, size: usize, align: usize) -> Option<Fresh> {
        if heap_hooks::is_attended() {
            return heap_hooks::allocate(self.site, size, align);
        }
        heap::allocate(self.site, size, align)
    }

    pub(super) fn allocates(self, size: usize) -> Pointer {
        pointer(self.allocate(size, ALIGN))
    }

    /// Like glibc, this takes the next power of two for an alignment that is none.
    fn allocates_aligned(self, align: usize, size: usize) -> Pointer {
        match align.checked_next_power_of_two() {
            Some(align) => pointer(self.allocate(size, align)),
            None => fail(libc::EINVAL),
        }
    }

    /// # Safety
    ///
    /// As for `free`. A block that is not ours came from glibc by another name, and goes back there.
    #[inline(never)]
    pub(super) unsafe fn frees(self, pointer: Pointer) {
        if pointer.is_null() {
            return;
        }
        match heap::block_starting_at(pointer as usize) {
            Some(block) if heap_hooks::is_attended() => heap_hooks::free(self.site, block),
            Some(block) => heap::free(self.site, block),
            // SAFETY: the caller's promise.
            None => unsafe { self.frees_foreign(pointer) },
        }
    }

    /// A host's blocks from before the runtime woke have no records, so freeing one is only a write.
    ///
    /// # Safety
    ///
    /// As for `free`.
    #[cold]
    unsafe fn frees_foreign(self, pointer: Pointer) {
        /// A write takes shadow memory, even for the part of a block that was never used.
        const MOST_CHECKED_BYTES: usize = 1 << 20;
        // SAFETY: the caller's promise.
        unsafe {
            if host::is_hosted() {
                self.writes(
                    pointer,
                    libc::malloc_usable_size(pointer).min(MOST_CHECKED_BYTES),
                );
            }
            libc::free(pointer);
        }
    }

    /// The block always moves, so that a use of the old pointer is caught.
    ///
    /// # Safety
    ///
    /// As for `realloc`.
    unsafe fn reallocates(self, old: Pointer, size: usize) -> Pointer {
        if old.is_null() {
            return self.allocates(size);
        }
        // SAFETY: the caller's promise.
        let old_size = unsafe {
            match heap::block_starting_at(old as usize) {
                Some(block) => block.size(),
                // glibc would hand out memory again that a host has freed, with its past.
                None if host::is_hosted() => libc::malloc_usable_size(old),
                None => return libc::realloc(old, size),
            }
        };
        let new = if size == 0 {
            null_mut()
        } else {
            self.allocates(size)
        };
        if !new.is_null() {
            // SAFETY: both blocks are this long. A block that was freed already may be the new one.
            unsafe { libc::memmove(new, old, size.min(old_size)) };
        }
        if size == 0 || !new.is_null() {
            // SAFETY: the caller's promise.
            unsafe { self.frees(old) };
        }
        new
    }
}

intercept! { call, real;
    fn malloc(size: usize) -> Pointer {
        call.allocates(size)
    }

    fn calloc(count: usize, size: usize) -> Pointer {
        let block = count.checked_mul(size).and_then(|size| call.allocate(size, ALIGN));
        if let Some(Fresh { address, is_zero: false }) = block {
            libc::memset(address as Pointer, 0, count * size);
        }
        pointer(block)
    }

    fn realloc(old: Pointer, size: usize) -> Pointer {
        call.reallocates(old, size)
    }

    fn reallocarray(old: Pointer, count: usize, size: usize) -> Pointer {
        count.checked_mul(size).map_or_else(|| fail(libc::ENOMEM), |size| call.reallocates(old, size))
    }

    fn free(block: Pointer) {
        call.frees(block);
    }

    fn memalign(align: usize, size: usize) -> Pointer {
        call.allocates_aligned(align, size)
    }

    fn aligned_alloc(align: usize, size: usize) -> Pointer {
        call.allocates_aligned(align, size)
    }

    fn valloc(size: usize) -> Pointer {
        call.allocates_aligned(PAGE_BYTES, size)
    }

    fn pvalloc(size: usize) -> Pointer {
        call.allocates_aligned(PAGE_BYTES, size.checked_next_multiple_of(PAGE_BYTES).unwrap_or(size))
    }

    fn posix_memalign(result: *mut Pointer, align: usize, size: usize) -> c_int {
        if !align.is_power_of_two() || align < size_of::<Pointer>() {
            return libc::EINVAL;
        }
        let Some(block) = call.allocate(size, align) else {
            return libc::ENOMEM;
        };
        call.writes(result, size_of::<Pointer>());
        *result = block.address as Pointer;
        0
    }

    fn malloc_usable_size(block: Pointer) -> usize {
        Block::holding(block as usize).map_or_else(|| real(block), Block::size)
    }
}
