//! The allocators, and the reference count that containers, byte strings, variants and boxes share.
//!
//! Before 2.76, slices come from GLib's own pages and pass between threads unseen. It is told to take them
//! from `malloc`. If it has started before it was bound, each slice loses its past as it is handed out.

use std::ffi::{CStr, c_char};

use racewarden_detect::memory;
use racewarden_services::heap;

use super::{Flag, GLIB, Word};

fn is_from_malloc(slice: usize, size: usize) -> bool {
    heap::block_starting_at(slice).is_some_and(|block| block.size() == size)
}

library! { SLICES, sonames: GLIB, own_calls: Unchecked, extras: [DirectCalls]; call, real;
    fn g_getenv(name: *const c_char) -> *const c_char {
        let value = real(name);
        let is_asked = value.is_null() && call.is_internal() && !name.is_null() && CStr::from_ptr(name) == c"G_SLICE";
        if is_asked { c"always-malloc".as_ptr() } else { value }
    }

    /// The other ways to get a slice call this one.
    fn g_slice_alloc(size: usize) -> usize {
        let slice = match call.is_internal() {
            true => real(size),
            false => call.in_frame(|| real(size)),
        };
        if slice != 0 && !is_from_malloc(slice, size) {
            call.with_thread(|thread, _| memory::forget(thread, slice..slice + size));
        }
        slice
    }

    fn g_atomic_ref_count_dec(count: usize) -> Flag {
        call.releases(count);
        let is_last = call.acquires_when(count, real(count));
        if is_last != 0 {
            call.forgets(count);
        }
        is_last
    }

    /// A count that is back at one says that the other owners have finished.
    fn g_atomic_ref_count_compare(count: usize, value: Flag) -> Flag { call.acquires_when(count, real(count, value)) }
}

library! { ALLOCATORS, sonames: GLIB, own_calls: Unchecked; call, real;
    fn g_malloc["g_malloc", "g_malloc0", "g_malloc_n", "g_malloc0_n", "g_try_malloc", "g_try_malloc0"](a: Word, b: Word) -> Word {
        call.in_frame(|| real(a, b))
    }

    fn g_realloc["g_realloc", "g_realloc_n"](old: usize, a: Word, b: Word) -> Word {
        heap::block_starting_at(old).inspect(|block| call.writes(old as *const u8, block.size()));
        call.in_frame(|| real(old, a, b))
    }

    fn g_slice_alloc0(size: Word) -> Word { call.in_frame(|| real(size)) }

    fn g_slice_free1(size: usize, slice: usize) {
        if slice != 0 {
            call.writes(slice as *const u8, size);
        }
        call.in_frame(|| real(size, slice));
    }
}
