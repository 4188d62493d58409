//! Accesses that the program declares: on behalf of other code, or to objects of a library that is
//! not instrumented.

use std::ffi::c_char;
use std::sync::atomic::{AtomicUsize, Ordering};

use racewarden_detect::access;
use racewarden_services::hooks::tags::{MOST_TAGS, name_tag, tag_address};
use racewarden_services::{callers, report};
use racewarden_store::stacks::Site;
use racewarden_sys::arch::ADDRESS_BITS;

use super::string;
use crate::abi::general;
use crate::intercept::Call;

impl Call {
    /// The place in the program at `pc`, or else this call's. The top bits of a `pc` mark code
    /// that only the program could name.
    fn on_behalf_of(self, pc: usize) -> Site {
        Site::hook(if pc == 0 {
            self.site.pc
        } else {
            pc % (1 << ADDRESS_BITS)
        })
    }

    fn declares(self, pc: usize, address: usize, size: usize, is_write: bool) {
        let check = if is_write {
            access::write
        } else {
            access::read
        };
        self.with_thread(|thread, _| check(thread, self.on_behalf_of(pc), address, size));
    }

    /// An object stands for its first byte.
    fn uses_object(self, pc: usize, address: usize, tag: usize, is_write: bool) {
        if pc == 0 || self.with_thread(|_, _| callers::is_in_ignored_module(pc)) == Some(false) {
            tag_address(address, tag);
            self.declares(pc, address, 1, is_write);
        }
    }
}

macro_rules! sized_accesses {
    ($($size:literal: $read:ident, $write:ident;)*) => {
        intercept! { call, real; $(
            fn $read(address: usize, pc: usize) {
                call.declares(pc, address, $size, false);
            }

            fn $write(address: usize, pc: usize) {
                call.declares(pc, address, $size, true);
            }
        )*}
    };
}

sized_accesses! {
    1: __tsan_read1_pc, __tsan_write1_pc;
    2: __tsan_read2_pc, __tsan_write2_pc;
    4: __tsan_read4_pc, __tsan_write4_pc;
    8: __tsan_read8_pc, __tsan_write8_pc;
    16: __tsan_read16_pc, __tsan_write16_pc;
}

macro_rules! unaligned_accesses {
    ($($type:ty: $load:ident, $store:ident;)*) => {
        intercept! { call, real; $(
            fn $load(place: *const $type) -> $type {
                general::<false, { size_of::<$type>() }>(place as usize, call.site.pc);
                place.read_unaligned()
            }

            fn $store(place: *mut $type, value: $type) {
                general::<true, { size_of::<$type>() }>(place as usize, call.site.pc);
                place.write_unaligned(value);
            }
        )*}
    };
}

unaligned_accesses! {
    u16: __sanitizer_unaligned_load16, __sanitizer_unaligned_store16;
    u32: __sanitizer_unaligned_load32, __sanitizer_unaligned_store32;
    u64: __sanitizer_unaligned_load64, __sanitizer_unaligned_store64;
}

intercept! { call, real;
    fn __tsan_read_range_pc(address: usize, size: usize, pc: usize) {
        call.declares(pc, address, size, false);
    }

    fn __tsan_write_range_pc(address: usize, size: usize, pc: usize) {
        call.declares(pc, address, size, true);
    }

    fn __tsan_external_read(address: usize, pc: usize, tag: usize) {
        call.uses_object(pc, address, tag, false);
    }

    fn __tsan_external_write(address: usize, pc: usize, tag: usize) {
        call.uses_object(pc, address, tag, true);
    }

    fn __tsan_external_register_tag(name: *const c_char) -> usize {
        static NEXT: AtomicUsize = AtomicUsize::new(1);
        let tag = NEXT.fetch_add(1, Ordering::Relaxed);
        call.with_thread(|_, _| match tag {
            MOST_TAGS => report::warn("the program has too many tags; reports do not name the later ones"),
            _ => name_tag(tag, string(name)),
        });
        tag
    }

    fn __tsan_external_register_header(tag: usize, header: *const c_char) {
        call.with_thread(|_, _| name_tag(tag, string(header)));
    }

    fn __tsan_external_assign_tag(address: usize, tag: usize) {
        tag_address(address, tag);
    }

    /// Copies that are not checked.
    fn __sanitizer_internal_memcpy(to: *mut libc::c_void, from: *const libc::c_void, size: usize) -> *mut libc::c_void {
        libc::memmove(to, from, size)
    }

    fn __sanitizer_internal_memmove(to: *mut libc::c_void, from: *const libc::c_void, size: usize) -> *mut libc::c_void {
        libc::memmove(to, from, size)
    }

    fn __sanitizer_internal_memset(to: *mut libc::c_void, byte: libc::c_int, size: usize) -> *mut libc::c_void {
        libc::memset(to, byte, size)
    }
}
