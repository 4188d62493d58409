//! Thunks that carry data, and are used again.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::arch::thunks::{THUNK_BYTES, Target};
use crate::arch::{PAGE_BYTES, tls};
use crate::spin::SpinLocked;

/// A thunk with a word of data, like a closure. Dropping it lets another take its place, so nothing may
/// call it afterwards. A call that has reached the routine no longer needs it.
pub struct Closure(usize);

/// The first of the closures that have been dropped, or 0. The data of each is the next.
static SPARE: SpinLocked<usize> = SpinLocked::new(0);

const _: () = assert!(size_of::<Target>() + size_of::<usize>() <= THUNK_BYTES);

impl Closure {
    /// `None` if the system gives no executable memory.
    pub fn new(target: Target) -> Option<Self> {
        let mut spare = SPARE.lock();
        if *spare == 0 {
            drop(spare);
            return target.into_thunk().map(Self);
        }
        let closure = Self(*spare);
        *spare = closure.data().swap(0, Ordering::Relaxed);
        // SAFETY: the page after a thunk's is writable, and nobody else has this thunk any more.
        unsafe { ((closure.0 + PAGE_BYTES) as *mut Target).write(target) };
        Some(closure)
    }

    /// The function that callers are given.
    pub fn address(&self) -> usize {
        self.0
    }

    /// The word of data, which starts as 0.
    pub fn data(&self) -> &'static AtomicUsize {
        // SAFETY: this is a closure.
        unsafe { Self::data_at(self.0) }
    }

    /// The data of the closure at `address`.
    ///
    /// # Safety
    ///
    /// There is one.
    pub unsafe fn data_at(address: usize) -> &'static AtomicUsize {
        // SAFETY: a thunk's target lies one page after it.
        unsafe { Self::data_after(address + PAGE_BYTES) }
    }

    /// The data of the closure that is being called.
    ///
    /// # Safety
    ///
    /// The thread has just come through a closure, and has called no other thunk since.
    pub unsafe fn current_data() -> &'static AtomicUsize {
        // SAFETY: the stub of the closure's routine has put its target in this word.
        unsafe { Self::data_after(tls::target::get()) }
    }

    /// # Safety
    ///
    /// `target` is the address of a thunk's target.
    unsafe fn data_after(target: usize) -> &'static AtomicUsize {
        // SAFETY: a thunk has room for a word after its target, in a page that is never unmapped.
        unsafe { AtomicUsize::from_ptr((target + size_of::<Target>()) as *mut usize) }
    }
}

impl Drop for Closure {
    fn drop(&mut self) {
        let mut spare = SPARE.lock();
        self.data().store(*spare, Ordering::Relaxed);
        *spare = self.0;
    }
}
