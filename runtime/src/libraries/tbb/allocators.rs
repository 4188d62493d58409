//! The allocators. They pass blocks between threads unseen, so a block has no past when it is handed out.

use std::ffi::c_int;

use racewarden_detect::memory;

use super::SONAMES;
use crate::libraries::call::Wrapped;

/// Every block is a whole number of these.
const WORD_BYTES: usize = 8;

impl Wrapped {
    fn renews(self, block: usize, size: usize) -> usize {
        if block != 0 {
            let bytes = block..block + size.next_multiple_of(WORD_BYTES);
            self.with_thread(|thread, _| memory::forget(thread, bytes));
        }
        block
    }
}

library! { TBB_ALLOCATORS, sonames: SONAMES, own_calls: Unchecked, extras: [DirectCalls]; call, real;
    fn tbb::allocate[
        "_ZN3tbb6detail2r115allocate_memoryEm", "_ZN3tbb6detail2r122cache_aligned_allocateEm",
        "_ZN3tbb6detail2r126allocate_bounded_queue_repEm",
    ](size: usize) -> usize {
        call.renews(real(size), size)
    }

    /// A task's memory.
    fn tbb::allocate["_ZN3tbb6detail2r18allocateERPNS0_2d117small_object_poolE*"](pool: usize, size: usize, data: usize) -> usize {
        call.renews(real(pool, size, data), size)
    }
}

library! { TBB_MALLOC, sonames: ["libtbbmalloc.", "libtbbmalloc_debug.", "libtbbmalloc-"], own_calls: Unchecked; call, real;
    fn scalable_malloc(size: usize) -> usize {
        call.renews(real(size), size)
    }

    fn scalable_calloc(count: usize, size: usize) -> usize {
        call.renews(real(count, size), count.wrapping_mul(size))
    }

    fn scalable_aligned_malloc(size: usize, align: usize) -> usize {
        call.renews(real(size, align), size)
    }

    fn scalable_posix_memalign(block: *mut usize, align: usize, size: usize) -> c_int {
        let status = real(block, align, size);
        if status == 0 {
            call.renews(*block, size);
        }
        status
    }

    fn scalable_realloc["scalable_realloc", "scalable_aligned_realloc"](block: usize, size: usize, align: usize) -> usize {
        call.renews(real(block, size, align), size)
    }

    fn tbb::memory_pool::malloc["_ZN3rml11pool_mallocE*", "_ZN3rml19pool_aligned_mallocE*"](pool: usize, size: usize, align: usize) -> usize {
        call.renews(real(pool, size, align), size)
    }

    fn tbb::memory_pool::realloc["_ZN3rml12pool_reallocE*", "_ZN3rml20pool_aligned_reallocE*"](pool: usize, block: usize, size: usize, align: usize) -> usize {
        call.renews(real(pool, block, size, align), size)
    }
}
