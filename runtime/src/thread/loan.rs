//! The child of a `vfork` runs on its parent's memory, thread-locals included, but has descriptors
//! and signal actions of its own. So it runs with no state, and nothing that it does is checked.

use std::sync::atomic::Ordering;

use super::{Thread, life};
use crate::arch::tls;
use crate::shadow;

/// Set in `tls::lent` beside the address of the parent's state, which may be null.
const LENT: usize = 1;

/// Whether the caller is such a child.
#[inline]
pub(crate) fn is_borrowed() -> bool {
    tls::lent::get() != 0
}

/// Called by the child first of all.
pub(crate) fn lend() {
    if !is_borrowed() {
        tls::lent::set(tls::thread::get() | LENT);
        tls::thread::set(0);
        tls::hit_pattern::set(0);
    }
}

/// Gives the parent its state back, if it is the caller.
pub(crate) fn take_back() {
    let lent = tls::lent::get();
    if lent == 0 {
        return;
    }
    // SAFETY: the state lives as long as the parent's thread, which is waiting or is this one.
    if let Some(thread) = unsafe { ((lent & !LENT) as *const Thread).as_ref() } {
        if thread.identity.board.kernel_id.load(Ordering::Relaxed) != life::kernel_id() {
            return;
        }
        tls::thread::set(lent & !LENT);
        tls::hit_pattern::set(shadow::hit::pattern(thread.clocks.stamp()) as usize);
    }
    tls::lent::set(0);
}
