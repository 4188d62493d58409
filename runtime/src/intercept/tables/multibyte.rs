//! Conversions between character sets.

use std::ffi::c_int;

use libc::mbstate_t;

use crate::intercept::table::{Bytes, Character, Effects, Text, Wide};

type State = *const mbstate_t;

impl Effects {
    /// Has stored `count` units of a string, and its NUL if there was room. With no target it has
    /// only counted them.
    unsafe fn converted<T, C: Character>(
        self,
        to: *const T,
        from: *const C,
        room: usize,
        count: isize,
    ) {
        /// The most bytes that a character takes.
        const WIDEST: usize = 6;
        let (count, step) = (count as usize, if size_of::<T>() == 1 { WIDEST } else { 1 });
        // With less room left than a step, it may have stopped short.
        let is_whole = to.is_null() || count + step <= room;
        self.sets(to, count + usize::from(is_whole));
        // SAFETY: see `Effects`.
        unsafe { self.text_up_to(from, if is_whole { usize::MAX } else { count / step }) };
    }

    /// The same for a function that moves `next` on from `start`, to null if it met the NUL.
    unsafe fn advanced<T, C: Character>(
        self,
        to: *const T,
        next: *const *const C,
        (start, limit): (*const C, usize),
        count: isize,
    ) {
        // SAFETY: see `Effects`.
        unsafe {
            let is_whole = to.is_null() || (*next).is_null();
            let read = if is_whole {
                limit
            } else {
                (*next).offset_from_unsigned(start)
            };
            self.text_up_to(start, read);
            if !to.is_null() {
                self.set(next);
                self.sets(to, count + isize::from(is_whole));
            }
        }
    }

    /// Has moved `next` on from `start`, and lowered `left`.
    unsafe fn moved(
        self,
        next: *const Bytes,
        left: *const usize,
        start: Bytes,
        access: fn(Self, Bytes, usize),
    ) {
        if !start.is_null() {
            // SAFETY: see `Effects`.
            access(self, start, unsafe { (*next).offset_from_unsigned(start) });
            self.set(next);
            self.set(left);
        }
    }
}

table! { result;
    mbtowc(to: Wide, from: Bytes) -> c_int [locale()] if result >= 0 && !from.is_null() => [gets(from, result.max(1)) set(to)];
    mblen(from: Bytes) -> c_int [locale()] ok [gets(from, result.max(1))];
    mbrtowc mbrtoc32(to: Wide, from: Bytes, _limit: usize, state: State) -> isize
        [locale() set(state)] if result >= 0 && !from.is_null() => [gets(from, result.max(1)) set(to)];
    mbrtoc16(to: *const u16, from: Bytes, _limit: usize, state: State) -> isize
        [locale() set(state)] if result >= 0 && !from.is_null() => [gets(from, result.max(1)) set(to)];
    mbrlen __mbrlen(from: Bytes, _limit: usize, state: State) -> isize [locale() set(state)] ok [gets(from, result.max(1))];
    wctomb __wctomb_chk(to: Bytes) -> c_int [locale()] ok [sets(to, result)];
    wcrtomb __wcrtomb_chk c16rtomb c32rtomb(to: Bytes, _character: c_int, state: State) -> isize [locale() set(state)] ok [sets(to, result)];

    mbstowcs __mbstowcs_chk(to: Wide, from: Text, room: usize) -> isize [locale()] ok [converted(to, from, room, result)];
    wcstombs __wcstombs_chk(to: Text, from: Wide, room: usize) -> isize [locale()] ok [converted(to, from, room, result)];
    mbsrtowcs __mbsrtowcs_chk(to: Wide, next: *const Text, _room: usize, state: State) -> isize
        [locale() get(state) value(next) -> start] ok [advanced(to, next, (start, usize::MAX), result)];
    wcsrtombs __wcsrtombs_chk(to: Text, next: *const Wide, _room: usize, state: State) -> isize
        [locale() get(state) value(next) -> start] ok [advanced(to, next, (start, usize::MAX), result)];
    mbsnrtowcs __mbsnrtowcs_chk(to: Wide, next: *const Text, limit: usize, _room: usize, state: State) -> isize
        [locale() get(state) value(next) -> start] ok [advanced(to, next, (start, limit), result)];
    wcsnrtombs __wcsnrtombs_chk(to: Text, next: *const Wide, limit: usize, _room: usize, state: State) -> isize
        [locale() get(state) value(next) -> start] ok [advanced(to, next, (start, limit), result)];

    iconv_open(to: Text, from: Text) [text(to) text(from)] in plugins;
    iconv_close() [] in plugins;
    iconv(_converter: usize, input: *const Bytes, unread: *const usize, output: *const Bytes, free: *const usize)
        [value(input) -> source value(output) -> target] in plugins
        then [moved(input, unread, source, Effects::gets) moved(output, free, target, Effects::sets)];
}
