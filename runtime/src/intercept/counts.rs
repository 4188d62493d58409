//! The reference counts that the C++ libraries keep with atomics that are not instrumented. What each
//! owner did happens before the last one destroys the object.

use std::sync::atomic::{AtomicI32, Ordering};

use racewarden_detect::sync;
use racewarden_services::entry;

pub(super) fn release(key: usize) {
    entry::with(|thread| sync::release(thread, key));
}

pub(super) fn acquire(key: usize) {
    entry::with(|thread| sync::acquire(thread, key));
}

/// Its edges are those of the atomic at its address, so they meet those of the headers' own code.
#[derive(Clone, Copy)]
pub(super) struct Count<'a> {
    word: &'a AtomicI32,
    /// Its value while there is one owner.
    sole: i32,
}

impl Count<'_> {
    /// # Safety
    ///
    /// `address` is that of a count, or of the low half of one, and the caller is one of its owners.
    pub unsafe fn at(address: usize, sole: i32) -> Self {
        // SAFETY: the caller's promise.
        let word = unsafe { AtomicI32::from_ptr(address as *mut i32) };
        Self { word, sole }
    }

    pub fn key(self) -> usize {
        self.word.as_ptr() as usize
    }

    /// How many owners there are besides one.
    pub fn others(self) -> i32 {
        self.word.load(Ordering::Acquire) - self.sole
    }

    /// Adds an owner, unless the last one has gone.
    pub fn pin(self) -> bool {
        let raise = |count: i32| (count >= self.sole).then_some(count + 1);
        (self
            .word
            .try_update(Ordering::AcqRel, Ordering::Acquire, raise))
        .is_ok()
    }

    /// Takes an owner away, unless it is the last. That one has then seen all the others, and the object
    /// is its to destroy.
    pub fn is_last_to_leave(self) -> bool {
        if self.others() > 0 {
            release(self.key());
        }
        let lower = |count: i32| (count > self.sole).then_some(count - 1);
        let is_last = (self
            .word
            .try_update(Ordering::AcqRel, Ordering::Acquire, lower))
        .is_err();
        if is_last {
            acquire(self.key());
        }
        is_last
    }

    /// Takes an owner away. Tells whether it was the last, in which case none can be added any more.
    pub fn falls_to_none(self) -> bool {
        while self.is_last_to_leave() {
            let (sole, none) = (self.sole, self.sole - 1);
            if (self
                .word
                .compare_exchange(sole, none, Ordering::AcqRel, Ordering::Acquire))
            .is_ok()
            {
                acquire(self.key());
                return true;
            }
        }
        false
    }
}
