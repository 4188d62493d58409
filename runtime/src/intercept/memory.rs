//! The `mem*` functions, and the hooks that clang calls in their place.

use std::ffi::{c_int, c_void};

use libc::wchar_t;
use racewarden_detect::access;

use super::Call;

type Target = *mut c_void;
type Source = *const c_void;

const WIDE: usize = size_of::<wchar_t>();

/// How far `end` lies after `start`, unless it is null.
pub(super) fn distance<T>(start: *const T, end: *const T) -> Option<usize> {
    (!end.is_null()).then(|| end as usize - start as usize)
}

impl Call {
    #[inline(always)]
    pub(super) fn copies<T>(self, to: *mut T, from: *const T, size: usize) {
        self.with_thread(|thread, site| {
            access::read(thread, site, from as usize, size);
            access::write(thread, site, to as usize, size);
        });
    }

    /// A comparison of memory may read all of it, wherever the first difference is.
    #[inline(always)]
    fn compares(self, left: Source, right: Source, size: usize) {
        self.with_thread(|thread, site| {
            access::read(thread, site, left as usize, size);
            access::read(thread, site, right as usize, size);
        });
    }
}

/// Declares copying functions, each with the size of its unit. A `_chk` form also takes the room
/// that the target has.
macro_rules! copiers {
    ($($name:ident($unit:expr $(, $room:ident)?);)*) => {
        intercept! { call, real; $(
            fn $name(to: Target, from: Source, count: usize $(, $room: usize)?) -> Target {
                call.copies(to, from, count$(.min($room))?.saturating_mul($unit));
                real(to, from, count $(, $room)?)
            }
        )*}
    };
}

copiers! {
    memcpy(1);
    memmove(1);
    mempcpy(1);
    __mempcpy(1);
    __memcpy_chk(1, room);
    __memmove_chk(1, room);
    __mempcpy_chk(1, room);
    wmemcpy(WIDE);
    wmemmove(WIDE);
    wmempcpy(WIDE);
    __wmemcpy_chk(WIDE, room);
    __wmemmove_chk(WIDE, room);
}

macro_rules! fillers {
    ($($name:ident($unit:expr $(, $room:ident)?);)*) => {
        intercept! { call, real; $(
            fn $name(to: Target, value: c_int, count: usize $(, $room: usize)?) -> Target {
                call.writes(to, count$(.min($room))?.saturating_mul($unit));
                real(to, value, count $(, $room)?)
            }
        )*}
    };
}

fillers! {
    memset(1);
    __memset_chk(1, room);
    wmemset(WIDE);
    __wmemset_chk(WIDE, room);
}

macro_rules! comparers {
    ($($name:ident($unit:expr);)*) => {
        intercept! { call, real; $(
            fn $name(left: Source, right: Source, count: usize) -> c_int {
                call.compares(left, right, count.saturating_mul($unit));
                real(left, right, count)
            }
        )*}
    };
}

comparers! {
    memcmp(1);
    bcmp(1);
    wmemcmp(WIDE);
}

intercept! { call, real;
    fn bcopy(from: Source, to: Target, size: usize) {
        call.copies(to, from, size);
        real(from, to, size);
    }

    fn bzero(to: Target, size: usize) {
        call.writes(to, size);
        real(to, size);
    }

    fn explicit_bzero(to: Target, size: usize) {
        call.writes(to, size);
        real(to, size);
    }

    fn __explicit_bzero_chk(to: Target, size: usize, room: usize) {
        call.writes(to, size.min(room));
        real(to, size, room);
    }

    fn memccpy(to: Target, from: Source, stop: c_int, size: usize) -> Target {
        let end = real(to, from, stop, size);
        call.copies(to, from, distance(to, end).unwrap_or(size));
        end
    }

    fn memchr(start: Source, byte: c_int, size: usize) -> Source {
        let found = real(start, byte, size);
        call.reads(start, distance(start, found).map_or(size, |before| before + 1));
        found
    }

    fn wmemchr(start: Source, character: wchar_t, count: usize) -> Source {
        let found = real(start, character, count);
        call.reads(start, distance(start, found).map_or(count.saturating_mul(WIDE), |before| before + WIDE));
        found
    }

    fn rawmemchr(start: Source, byte: c_int) -> Source {
        let found = real(start, byte);
        call.reads(start, found as usize - start as usize + 1);
        found
    }

    fn memrchr(start: Source, byte: c_int, size: usize) -> Source {
        let found = real(start, byte, size);
        let before = distance(start, found).unwrap_or(0);
        call.reads(start.wrapping_byte_add(before), size - before);
        found
    }

    fn memmem(start: Source, size: usize, needle: Source, needle_size: usize) -> Source {
        let found = real(start, size, needle, needle_size);
        call.reads(start, distance(start, found).map_or(size, |before| before + needle_size));
        call.reads(needle, needle_size);
        found
    }
}

racewarden_sys::hook_stub!("__tsan_memcpy", memcpy::body);
racewarden_sys::hook_stub!("__tsan_memmove", memmove::body);
racewarden_sys::hook_stub!("__tsan_memset", memset::body);
