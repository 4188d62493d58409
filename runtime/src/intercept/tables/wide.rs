//! The `wcs*` functions. Each touches the characters that its result depends on.

use std::ffi::c_int;

use libc::wchar_t;

use crate::intercept::table::{Effects, Wide};

unsafe extern "C" {
    safe fn towlower(character: wchar_t) -> wchar_t;
    fn wcsspn(string: Wide, set: Wide) -> usize;
    fn wcscspn(string: Wide, set: Wide) -> usize;
}

fn exact(character: wchar_t) -> wchar_t {
    character
}

fn lower(character: wchar_t) -> wchar_t {
    towlower(character)
}

impl Effects {
    /// Reads up to the end of a match of `len` characters, or the whole string if there is none.
    unsafe fn searched(self, string: Wide, found: Wide, len: usize) {
        // SAFETY: see `Effects`. A match lies within the string.
        unsafe {
            match found.is_null() {
                true => _ = self.text(string),
                false => self.gets(string, found.offset_from_unsigned(string) + len),
            }
        }
    }

    /// Reads both strings up to their first difference.
    unsafe fn compares(self, left: Wide, right: Wide, limit: usize, fold: fn(wchar_t) -> wchar_t) {
        // SAFETY: all the characters before were equal and not NUL.
        let is_last = |&index: &usize| unsafe {
            *left.add(index) == 0 || fold(*left.add(index)) != fold(*right.add(index))
        };
        let len = (0..limit).find(is_last).map_or(limit, |index| index + 1);
        self.gets(left, len);
        self.gets(right, len);
    }

    unsafe fn appends(self, to: Wide, from: Wide, limit: usize) {
        // SAFETY: see `Effects`.
        let (old, added) = unsafe { (self.text(to), self.text_up_to(from, limit)) };
        self.sets(to.wrapping_add(old), added + 1);
    }

    /// Comes before a call that cuts off the next token.
    unsafe fn splits(self, string: Wide, separators: Wide, rest: *const Wide) {
        // SAFETY: see `Effects`. The token ends at or before the string's NUL.
        unsafe {
            let start = if string.is_null() {
                self.value(rest)
            } else {
                string
            };
            if !start.is_null() {
                self.text(separators);
                let skipped = wcsspn(start, separators);
                let end = skipped + wcscspn(start.add(skipped), separators);
                self.gets(start, end + 1);
                self.sets(start.add(end), usize::from(*start.add(end) != 0));
                self.set(rest);
            }
        }
    }
}

table! { result;
    wcslen(string: Wide) [] then [gets(string, result + 1)];
    wcsnlen(string: Wide, limit: usize) [] then [gets(string, limit.min(result + 1))];
    wcscpy wcpcpy __wcscpy_chk __wcpcpy_chk(to: Wide, from: Wide) [text(from) -> len sets(to, len + 1)];
    wcsncpy wcpncpy __wcsncpy_chk __wcpncpy_chk(to: Wide, from: Wide, len: usize) [text_up_to(from, len)] then [sets(to, len)];
    wcscat __wcscat_chk(to: Wide, from: Wide) [appends(to, from, usize::MAX)];
    wcsncat __wcsncat_chk(to: Wide, from: Wide, limit: usize) [appends(to, from, limit)];
    wcsdup(string: Wide) -> Wide [text(string)] ok [new_text(result)];

    wcscmp(left: Wide, right: Wide) [compares(left, right, usize::MAX, exact)];
    wcsncmp(left: Wide, right: Wide, limit: usize) [compares(left, right, limit, exact)];
    wcscasecmp(left: Wide, right: Wide) [compares(left, right, usize::MAX, lower)];
    wcsncasecmp(left: Wide, right: Wide, limit: usize) [compares(left, right, limit, lower)];
    wcscoll(left: Wide, right: Wide) [locale() text(left) text(right)];
    wcscoll_l(left: Wide, right: Wide) [text(left) text(right)];
    wcsxfrm(to: Wide, from: Wide, size: usize) [locale() text(from)] then [sets(to, size.min(result.saturating_add(1)))];
    wcsxfrm_l(to: Wide, from: Wide, size: usize) [text(from)] then [sets(to, size.min(result.saturating_add(1)))];

    wcschr wcschrnul(string: Wide) -> Wide [] then [searched(string, result, 1)];
    wcsrchr(string: Wide) [text(string)];
    wcsstr(string: Wide, needle: Wide) -> Wide [text(needle) -> len] then [searched(string, result, len)];
    wcspbrk(string: Wide, set: Wide) -> Wide [text(set)] then [searched(string, result, 1)];
    wcsspn wcscspn(string: Wide, set: Wide) [text(set)] then [gets(string, result + 1)];
    wcstok(string: Wide, separators: Wide, rest: *const Wide) [splits(string, separators, rest)];
    wcswidth(string: Wide, limit: usize) -> c_int [] ok [text_up_to(string, limit)];
}
