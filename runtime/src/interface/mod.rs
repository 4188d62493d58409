//! ThreadSanitizer's public interface: what programs call by hand, and define for the runtime.
//!
//! The functions are declared like interceptors, so they are weak, exported to shared libraries and
//! named in stacks. Their signatures are those of clang 22's `sanitizer/*.h`.

mod accesses;
pub(crate) mod allocator;
mod annotations;
mod description;
pub(crate) mod hooks;
mod inert;
mod mutexes;
pub(crate) mod openmp;
mod ordering;
mod output;
pub(crate) mod regions;
mod symbols;
mod testing;

use std::ffi::{CStr, c_char};

pub(crate) use accesses::note_on;
pub(crate) use description::Description;

use crate::intercept::Call;
use crate::options;
use crate::stacks::Site;
use crate::thread::Thread;

impl Call {
    /// Like `tell`, unless annotations are switched off.
    #[inline(always)]
    fn annotates<R>(self, task: impl FnOnce(&mut Thread, Site) -> R) -> Option<R> {
        options::get().enable_annotations.then(|| self.tell(task))?
    }
}

/// Runs `task` as a part of the runtime, which may allocate and lock. A hook is within one already.
fn inside<R>(task: impl FnOnce() -> R) -> R {
    let mut task = Some(task);
    let mut run = || task.take().map(|task| task());
    let result = Thread::try_with(|_| run()).unwrap_or_else(run);
    result.expect("the task runs once")
}

/// A copy of the program's string. Null reads as empty.
///
/// # Safety
///
/// `text` is null or a C string.
unsafe fn string(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    let text = (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) });
    text.unwrap_or_default().to_string_lossy().into_owned()
}

/// Gives the program a value, unless it has no use for it.
///
/// # Safety
///
/// `place` is null or writable.
unsafe fn give<T>(place: *mut T, value: T) {
    if !place.is_null() {
        // SAFETY: the caller's promise.
        unsafe { place.write(value) };
    }
}

/// Fills the program's buffer with as many of `items` as leave room for a closing zero.
///
/// # Safety
///
/// `buffer` is null or has room for `len` items.
unsafe fn fill<T: Copy + Default>(buffer: *mut T, len: usize, items: &[T]) {
    if buffer.is_null() || len == 0 {
        return;
    }
    let count = items.len().min(len - 1);
    // SAFETY: the caller's promise, and `count` is less than `len`.
    unsafe {
        buffer.copy_from_nonoverlapping(items.as_ptr(), count);
        buffer.add(count).write(T::default());
    }
}
