//! Reading directories.

use std::ffi::c_int;

use libc::{DIR, dirent};

use crate::intercept::table::{Bytes, Effects, Text, amount};

type Entry = *const dirent;

/// # Safety
///
/// `folder` is null or open.
unsafe fn descriptor(folder: *const DIR) -> c_int {
    if folder.is_null() {
        return -1;
    }
    // SAFETY: the caller's promise.
    unsafe { libc::dirfd(folder.cast_mut()) }
}

impl Effects {
    /// An entry ends with its name, and not where its type does.
    unsafe fn new_entry(self, entry: Entry) {
        const NAME: usize = std::mem::offset_of!(dirent, d_name);
        if !entry.is_null() {
            self.sets(entry.cast::<u8>(), NAME);
            // SAFETY: see `Effects`.
            unsafe { self.new_text::<std::ffi::c_char>(entry.wrapping_byte_add(NAME).cast()) };
        }
    }

    unsafe fn new_entries(self, list: *const *const Entry, count: c_int) {
        self.set(list);
        // SAFETY: see `Effects`.
        unsafe {
            self.sets(*list, count);
            (0..amount(count)).for_each(|index| self.new_entry(*(*list).add(index)));
        }
    }
}

table! { result;
    opendir(path: Text) -> *const DIR [] ok [opened(descriptor(result))] then [finds(path)];
    fdopendir(folder: c_int) [uses(folder)];
    closedir(folder: *const DIR) [closes(descriptor(folder))];
    readdir readdir64(folder: *const DIR) -> Entry [uses(descriptor(folder))] ok [new_entry(result)];
    readdir_r readdir64_r(folder: *const DIR, _entry: Entry, found: *const Entry) -> c_int
        [uses(descriptor(folder))] if result == 0 => [set(found) new_entry(*found)];
    rewinddir seekdir telldir(folder: *const DIR) [uses(descriptor(folder))];
    scandir scandir64(path: Text, list: *const *const Entry) -> c_int [text(path)] ok [new_entries(list, result)];
    scandirat scandirat64(folder: c_int, path: Text, list: *const *const Entry) -> c_int
        [uses(folder) text(path)] ok [new_entries(list, result)];
    getdents64(folder: c_int, entries: Bytes) -> isize [uses(folder)] ok [sets(entries, result)];
}
