//! Leaves a program that has another sanitizer's shared runtime.
//!
//! AddressSanitizer's stops the program unless it is the first library, and ThreadSanitizer's would
//! lose its hooks to ours. Nothing of the program has run yet, so it starts again without this library.

use std::ffi::{CStr, CString, c_char};

use racewarden_sys::{modules, real};

use crate::process::{self, Strings};

const PRELOAD: &[u8] = b"LD_PRELOAD=";

/// Returns only if the program cannot be started again, or this library was not preloaded.
///
/// # Safety
///
/// `environment` is a list of C strings that ends in null.
pub(super) unsafe fn start_again(environment: Strings) -> Option<()> {
    let own = real::own_library()?.to_bytes();
    // SAFETY: the caller's promise.
    let old: Vec<&CStr> = unsafe { process::entries(environment) }.collect();
    let new: Vec<CString> = old.iter().filter_map(|it| without(it, own)).collect();
    if new.iter().map(CString::as_c_str).eq(old) {
        return None;
    }
    // These are the arguments before the loader took its own.
    let line = std::fs::read("/proc/self/cmdline").ok()?;
    let program = CString::new(modules::executable()).ok()?;
    let arguments = list(line.split_inclusive(|&byte| byte == 0));
    let variables = list(new.iter().map(|entry| entry.as_bytes_with_nul()));
    // SAFETY: both lists end in null, and each of their strings in a NUL.
    unsafe { libc::execve(program.as_ptr(), arguments.as_ptr(), variables.as_ptr()) };
    None
}

fn list<'a>(strings: impl Iterator<Item = &'a [u8]>) -> Vec<*const c_char> {
    let pointers = strings.map(|string| string.as_ptr().cast());
    pointers.chain([std::ptr::null()]).collect()
}

/// What is left of an entry of the environment if `library` is not preloaded.
fn without(entry: &CStr, library: &[u8]) -> Option<CString> {
    let Some(value) = entry.to_bytes().strip_prefix(PRELOAD) else {
        return Some(entry.into());
    };
    let paths = value.split(|byte| b": ".contains(byte));
    let others: Vec<_> = paths.filter(|it| ![library, b""].contains(it)).collect();
    CString::new([PRELOAD, &others.join(&b':')].concat())
        .ok()
        .filter(|_| !others.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_library_is_taken_out() {
        let left = |entry| without(entry, b"/r.so");
        assert_eq!(left(c"LD_PRELOAD=/r.so"), None);
        assert_eq!(left(c"LD_PRELOAD=a /r.so:b").unwrap(), c"LD_PRELOAD=a:b");
        assert_eq!(left(c"OTHER=/r.so").unwrap(), c"OTHER=/r.so");
    }
}
