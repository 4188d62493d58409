//! Regular expressions and wildcards.

use std::ffi::c_int;

use libc::{glob_t, regex_t, regmatch_t};

use crate::intercept::table::{Effects, Text};

/// The flag with which `regexec` takes the bounds of the text from the first match.
const REG_STARTEND: c_int = 4;

impl Effects {
    unsafe fn searches(self, text: Text, matches: *const regmatch_t, flags: c_int) {
        // SAFETY: see `Effects`.
        unsafe {
            if flags & REG_STARTEND == 0 {
                self.text(text);
            } else {
                let (start, end) = (self.value(&(*matches).rm_so), self.value(&(*matches).rm_eo));
                self.gets(
                    text.wrapping_offset(start as isize),
                    end.saturating_sub(start),
                );
            }
        }
    }

    unsafe fn writes_paths(self, paths: *const glob_t) {
        // SAFETY: see `Effects`.
        unsafe {
            let paths = &*paths;
            self.set(&paths.gl_pathc);
            self.set(&paths.gl_pathv);
            for index in (0..paths.gl_pathc).filter(|_| !paths.gl_pathv.is_null()) {
                let path = paths.gl_pathv.add(paths.gl_offs + index);
                self.set(path);
                self.new_text(*path);
            }
        }
    }
}

/// # Safety
///
/// `expression` has been compiled.
unsafe fn gives_matches(expression: *const regex_t) -> bool {
    /// Where `<regex.h>` has the bit `__no_sub`.
    const FLAGS: usize = 7 * size_of::<usize>();
    const NO_SUB: u8 = 1 << 4;
    // SAFETY: the caller's promise.
    unsafe { *expression.cast::<u8>().add(FLAGS) & NO_SUB == 0 }
}

table! { result;
    regcomp(expression: *const regex_t, pattern: Text) [text(pattern) set(expression)];
    regexec(expression: *const regex_t, text: Text, count: usize, matches: *const regmatch_t, flags: c_int) -> c_int
        [get(expression) searches(text, matches, flags)] if result == 0 && gives_matches(expression) => [sets(matches, count)];
    regerror(_code: c_int, _expression: usize, message: Text, size: usize) [] then [sets(message, size.min(result))];
    regfree(expression: *const regex_t) [set(expression)];

    fnmatch(pattern: Text, name: Text) [text(pattern) text(name)];
    glob glob64(pattern: Text, _flags: c_int, _on_error: usize, paths: *const glob_t) -> c_int [text(pattern)] if result == 0 => [writes_paths(paths)];
    globfree globfree64(paths: *const glob_t) [set(&raw const (*paths).gl_pathv)];
}
