//! Accesses that the program declares: on behalf of other code, or to objects of a library that is
//! not instrumented.

use std::ffi::{CString, c_char};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use racewarden_report::raw::{Problem, Region};

use super::string;
use crate::arch::ADDRESS_BITS;
use crate::intercept::Call;
use crate::stacks::Site;
use crate::thread::{Thread, unaligned};
use crate::{callers, report};

/// ThreadSanitizer has room for as many.
const MOST_TAGS: usize = 1024;

/// What each tag calls its objects. 0 is no tag. A name is never freed, as a report may be using it.
static NAMES: [AtomicPtr<c_char>; MOST_TAGS] = [const { AtomicPtr::new(null_mut()) }; MOST_TAGS];

/// Addresses that were lately given a tag, each with the tag above it. A report can do without.
static TAGGED: [AtomicUsize; 4093] = [const { AtomicUsize::new(0) }; 4093];

fn name_tag(tag: usize, name: String) {
    if let Some(slot) = NAMES.get(tag).filter(|_| tag != 0) {
        let name = CString::new(name).unwrap_or_default();
        slot.store(name.into_raw(), Ordering::Release);
    }
}

fn tag_address(address: usize, tag: usize) {
    let (slot, entry) = (
        &TAGGED[address % TAGGED.len()],
        tag << ADDRESS_BITS | address,
    );
    if tag < MOST_TAGS && slot.load(Ordering::Relaxed) != entry {
        slot.store(entry, Ordering::Relaxed);
    }
}

/// What the program calls the object at `address`, or null.
pub(super) fn type_at(address: usize) -> *const c_char {
    let entry = TAGGED[address % TAGGED.len()].load(Ordering::Relaxed);
    let name = NAMES.get(entry >> ADDRESS_BITS);
    name.filter(|_| entry % (1 << ADDRESS_BITS) == address)
        .map_or(null_mut(), |name| name.load(Ordering::Acquire))
}

/// A note for a race on an object that has a tag.
pub(crate) fn note_on(problem: &Problem) -> Option<String> {
    let Problem::DataRace { place, .. } = problem else {
        return None;
    };
    let block = match &place.region {
        Region::Heap(block) => block.address,
        _ => place.address,
    };
    let mut names = [place.address, block]
        .into_iter()
        .map(|it| type_at(it as usize));
    // SAFETY: a name is a C string that stays for good.
    let name = unsafe { string(names.find(|name| !name.is_null())?) };
    Some(format!("the program's tag for this memory is `{name}`"))
}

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
            Thread::write
        } else {
            Thread::read
        };
        self.tell(|thread, _| check(thread, self.on_behalf_of(pc), address, size));
    }

    /// An object stands for its first byte.
    fn uses_object(self, pc: usize, address: usize, tag: usize, is_write: bool) {
        if pc == 0 || self.tell(|_, _| callers::is_in_ignored_module(pc)) == Some(false) {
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
                unaligned::<false, { size_of::<$type>() }>(place as usize, call.site.pc);
                place.read_unaligned()
            }

            fn $store(place: *mut $type, value: $type) {
                unaligned::<true, { size_of::<$type>() }>(place as usize, call.site.pc);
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
        call.tell(|_, _| match tag {
            MOST_TAGS => report::warn("the program has too many tags; reports do not name the later ones"),
            _ => name_tag(tag, string(name)),
        });
        tag
    }

    fn __tsan_external_register_header(tag: usize, header: *const c_char) {
        call.tell(|_, _| name_tag(tag, string(header)));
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
