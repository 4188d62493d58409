//! ThreadSanitizer's public interface: what programs call by hand, and define for the runtime.
//!
//! The functions are declared like interceptors, so they are weak, exported to shared libraries and
//! named in stacks. Their signatures are those of clang 22's `sanitizer/*.h`.

mod accesses;
mod allocator;
mod annotations;
mod description;
pub(crate) mod hooks;
mod no_ops;
mod mutexes;
mod openmp;
mod ordering;
mod output;

mod symbols;
mod testing;

use racewarden_services::entry;
use racewarden_services::hooks::string;
use racewarden_services::state::Thread;
use racewarden_store::stacks::Site;
use racewarden_sys::options;

use crate::intercept::Call;

impl Call {
    /// Runs `task` as [`Call::with_thread`] does, unless annotations are switched off.
    #[inline(always)]
    fn annotates<R>(self, task: impl FnOnce(&mut Thread, Site) -> R) -> Option<R> {
        options::get()
            .enable_annotations
            .then(|| self.with_thread(task))?
    }
}

/// Runs `task` as a part of the runtime, which may allocate and lock. A hook is within one already.
fn inside<R>(task: impl FnOnce() -> R) -> R {
    let mut task = Some(task);
    let mut run = || task.take().map(|task| task());
    let result = entry::try_with(|_| run()).unwrap_or_else(run);
    result.expect("the task runs once")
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
