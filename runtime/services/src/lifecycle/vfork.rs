//! The child of a `vfork` runs on its parent's memory, thread-locals included, but has descriptors
//! and signal actions of its own. So it runs with no state, and nothing that it does is checked.

use racewarden_detect::thread::Fast;
use racewarden_sys::arch::tls;
use racewarden_sys::os;

use crate::state::is_vfork_child;

/// Set in `tls::vfork_child` beside the address of the parent's [`Fast`], which may be null.
const IS_CHILD: usize = 1;

/// Called by the child first of all.
pub fn start_child() {
    if !is_vfork_child() {
        tls::vfork_child::set(tls::fast::get() | IS_CHILD);
        Fast::make_current(None);
    }
}

/// Gives the parent its state back, if it is the caller.
pub fn resume_parent() {
    if !is_vfork_child() {
        return;
    }
    // SAFETY: the state lives as long as the parent's thread, which is waiting or is this one.
    if let Some(fast) = unsafe { ((tls::vfork_child::get() & !IS_CHILD) as *const Fast).as_ref() } {
        if tls::kernel_id::get() != os::kernel_id() as usize {
            return;
        }
        Fast::make_current(Some(fast));
    }
    tls::vfork_child::set(0);
}
