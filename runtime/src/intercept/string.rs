//! The `str*` functions. Each touches the bytes that its result depends on, and no neighbour.

use std::ffi::{c_char, c_int};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering};

use libc::{strlen as length, strnlen as bounded_length};

use super::Call;
use super::memory::distance;
use super::table::Effects;

type Target = *mut c_char;
type Source = *const c_char;

/// Every method's strings end in a NUL, or are at least `limit` bytes long.
impl Call {
    /// Gives the string's length.
    unsafe fn reads_string(self, string: Source) -> usize {
        // SAFETY: see above.
        let len = unsafe { length(string) };
        self.reads(string, len + 1);
        len
    }

    unsafe fn reads_up_to(self, string: Source, limit: usize) -> usize {
        // SAFETY: see above.
        let len = unsafe { bounded_length(string, limit) };
        self.reads(string, (len + 1).min(limit));
        len
    }

    /// Reads up to the end of a match of `size` bytes, or the whole string if there is none.
    unsafe fn searched(self, string: Source, found: Source, size: usize) -> Source {
        match distance(string, found) {
            Some(before) => self.reads(string, before + size),
            // SAFETY: see above.
            None => _ = unsafe { self.reads_string(string) },
        }
        found
    }

    /// Reads both strings up to their first difference.
    #[inline(always)]
    unsafe fn compares_strings(
        self,
        left: Source,
        right: Source,
        limit: usize,
        fold: impl Fn(u8) -> c_int,
    ) {
        let goes_on = |index: usize| {
            // SAFETY: all the bytes before were equal and not NUL.
            let [left, right] = unsafe { [*left.add(index), *right.add(index)] };
            left != 0 && fold(left as u8) == fold(right as u8)
        };
        let size = (0..limit)
            .find(|&index| !goes_on(index))
            .map_or(limit, |index| index + 1);
        self.reads(left, size);
        self.reads(right, size);
    }

    unsafe fn appends(self, to: Target, from: Source, limit: usize) {
        // SAFETY: see above.
        let (old, added) = unsafe { (self.reads_string(to), self.reads_up_to(from, limit)) };
        self.writes(to.wrapping_add(old), added + 1);
    }

    unsafe fn duplicates(self, string: Source, limit: usize) -> Target {
        // SAFETY: see above. The copy has room for the bytes and a NUL, and comes from the
        // allocator that the program will free it with.
        unsafe {
            let len = self.reads_up_to(string, limit);
            let copy: Target = if racewarden_sys::arch::stubs::is_public_stub(
                super::malloc::malloc::public as *const (),
            ) {
                self.allocates(len + 1).cast()
            } else {
                super::malloc::malloc::public(len + 1).cast()
            };
            if !copy.is_null() {
                self.writes(copy, len + 1);
                copy.copy_from_nonoverlapping(string, len);
                *copy.add(len) = 0;
            }
            copy
        }
    }

    /// Comes before a call that cuts the first token off `string`, after `skipped` separators.
    unsafe fn splits(self, string: Target, skipped: usize, separators: Source) {
        // SAFETY: see above. The token ends at or before the string's NUL.
        unsafe {
            self.reads_string(separators);
            let end = skipped + libc::strcspn(string.add(skipped), separators);
            self.reads(string, end + 1);
            if *string.add(end) != 0 {
                self.writes(string.add(end), 1);
            }
        }
    }

    unsafe fn next_token(self, string: Target, separators: Source, rest: *mut Target) -> Target {
        // SAFETY: see above, and `rest` is as `strtok_r` takes it.
        unsafe {
            let start = if string.is_null() { *rest } else { string };
            self.splits(start, libc::strspn(start, separators), separators);
            self.writes(rest, size_of::<Target>());
            libc::strtok_r(string, separators, rest)
        }
    }
}

fn exact(byte: u8) -> c_int {
    byte.into()
}

fn lower(byte: u8) -> c_int {
    // SAFETY: any `unsigned char` will do.
    unsafe { libc::tolower(byte.into()) }
}

/// Where `strtok` goes on. Two threads that use it without order race on this.
static TOKENS: AtomicPtr<c_char> = AtomicPtr::new(null_mut());

/// Declares families that differ in what they return, or in taking the room that the target has.
macro_rules! writers {
    (copy $($copy:ident($($copy_room:ident)?))*; pad $($pad:ident($($pad_room:ident)?))*) => {
        intercept! { call, real; $(
            fn $copy(to: Target, from: Source $(, $copy_room: usize)?) -> Target {
                call.copies(to, from, length(from) + 1);
                real(to, from $(, $copy_room)?)
            }
        )* $(
            fn $pad(to: Target, from: Source, size: usize $(, $pad_room: usize)?) -> Target {
                call.reads_up_to(from, size);
                call.writes(to, size$(.min($pad_room))?);
                real(to, from, size $(, $pad_room)?)
            }
        )*}
    };
}

writers! {
    copy strcpy() stpcpy() __stpcpy() __strcpy_chk(room) __stpcpy_chk(room);
    pad strncpy() stpncpy() __strncpy_chk(room) __stpncpy_chk(room)
}

macro_rules! finders {
    (first $($first:ident)*; last $($last:ident)*; text $($text:ident)*; span $($span:ident)*) => {
        intercept! { call, real; $(
            fn $first(string: Source, byte: c_int) -> Source {
                call.searched(string, real(string, byte), 1)
            }
        )* $(
            fn $last(string: Source, byte: c_int) -> Source {
                call.reads_string(string);
                real(string, byte)
            }
        )* $(
            fn $text(string: Source, needle: Source) -> Source {
                call.searched(string, real(string, needle), call.reads_string(needle))
            }
        )* $(
            fn $span(string: Source, set: Source) -> usize {
                let len = real(string, set);
                call.reads_string(set);
                call.reads(string, len + 1);
                len
            }
        )*}
    };
}

finders!(first strchr strchrnul index; last strrchr rindex; text strstr strcasestr; span strspn strcspn);

intercept! { call, real;
    fn strlen(string: Source) -> usize {
        call.reads_string(string)
    }

    fn strnlen(string: Source, limit: usize) -> usize {
        call.reads_up_to(string, limit)
    }

    fn strcat(to: Target, from: Source) -> Target {
        call.appends(to, from, usize::MAX);
        real(to, from)
    }

    fn __strcat_chk(to: Target, from: Source, room: usize) -> Target {
        call.appends(to, from, usize::MAX);
        real(to, from, room)
    }

    fn strncat(to: Target, from: Source, limit: usize) -> Target {
        call.appends(to, from, limit);
        real(to, from, limit)
    }

    fn __strncat_chk(to: Target, from: Source, limit: usize, room: usize) -> Target {
        call.appends(to, from, limit);
        real(to, from, limit, room)
    }

    fn strcmp(left: Source, right: Source) -> c_int {
        call.compares_strings(left, right, usize::MAX, exact);
        real(left, right)
    }

    fn strncmp(left: Source, right: Source, limit: usize) -> c_int {
        call.compares_strings(left, right, limit, exact);
        real(left, right, limit)
    }

    fn strcasecmp(left: Source, right: Source) -> c_int {
        call.compares_strings(left, right, usize::MAX, lower);
        real(left, right)
    }

    fn strncasecmp(left: Source, right: Source, limit: usize) -> c_int {
        call.compares_strings(left, right, limit, lower);
        real(left, right, limit)
    }

    fn strcoll(left: Source, right: Source) -> c_int {
        Effects(call).locale();
        call.reads_string(left);
        call.reads_string(right);
        real(left, right)
    }

    fn strverscmp(left: Source, right: Source) -> c_int {
        call.compares_strings(left, right, usize::MAX, exact);
        real(left, right)
    }

    fn strxfrm(to: Target, from: Source, size: usize) -> usize {
        Effects(call).locale();
        call.reads_string(from);
        let len = real(to, from, size);
        call.writes(to, size.min(len + 1));
        len
    }

    fn strpbrk(string: Source, set: Source) -> Source {
        call.reads_string(set);
        call.searched(string, real(string, set), 1)
    }

    fn strdup(string: Source) -> Target {
        call.duplicates(string, usize::MAX)
    }

    fn __strdup(string: Source) -> Target {
        call.duplicates(string, usize::MAX)
    }

    fn strndup(string: Source, limit: usize) -> Target {
        call.duplicates(string, limit)
    }

    fn strtok(string: Target, separators: Source) -> Target {
        if string.is_null() && TOKENS.load(Ordering::Relaxed).is_null() {
            return null_mut();
        }
        call.next_token(string, separators, TOKENS.as_ptr())
    }

    fn strtok_r(string: Target, separators: Source, rest: *mut Target) -> Target {
        call.next_token(string, separators, rest)
    }

    fn strsep(rest: *mut Target, separators: Source) -> Target {
        call.reads(rest, size_of::<Target>());
        if !(*rest).is_null() {
            call.splits(*rest, 0, separators);
            call.writes(rest, size_of::<Target>());
        }
        real(rest, separators)
    }
}
