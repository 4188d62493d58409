//! Work that a thread puts off until it leaves the runtime.
//!
//! A lower layer cannot call a higher one, so it leaves data in a queue and sets a bit here. All the
//! bits are in one thread-local word, and the way out of the runtime tests that word once.

use crate::arch::tls;

/// A kind of work, and its bit.
#[derive(Clone, Copy)]
pub enum Pending {
    /// The thread's queue of problems is not empty.
    Problems = 1,
    /// A warning has been raised.
    Warnings = 2,
    /// The trace buffer should be written.
    Trace = 4,
    /// A signal has been deferred.
    Signals = 8,
    /// Asynchronous cancellation is to be enabled again.
    Cancellation = 16,
    /// The slow path of a Rust lock is running, and its return must be noticed.
    LockAttempt = 32,
    /// An atomic instruction has run since its hook returned, and its acquire is due.
    Load = 64,
}

impl Pending {
    /// The work that is done on the way into the runtime, and not on the way out.
    const ON_ENTRY: usize = Self::LockAttempt as usize | Self::Load as usize;

    #[inline(always)]
    pub fn set(self) {
        tls::pending::set_bits(self as usize);
    }

    #[inline(always)]
    pub fn clear(self) {
        tls::pending::keep_bits(!(self as usize));
    }

    #[inline(always)]
    pub fn is_set(self) -> bool {
        tls::pending::get() & self as usize != 0
    }

    /// Clears the bit, and tells whether it was set.
    #[inline]
    pub fn take(self) -> bool {
        let was_set = self.is_set();
        if was_set {
            self.clear();
        }
        was_set
    }

    /// Whether any bit is set.
    #[inline(always)]
    pub fn any() -> bool {
        tls::pending::get() != 0
    }

    /// Whether there is work to do on the way out of the runtime.
    #[inline(always)]
    pub fn any_on_exit() -> bool {
        tls::pending::get() & !Self::ON_ENTRY != 0
    }

    /// Whether there is work to do on the way in.
    #[inline(always)]
    pub fn any_on_entry() -> bool {
        tls::pending::get() & Self::ON_ENTRY != 0
    }
}
