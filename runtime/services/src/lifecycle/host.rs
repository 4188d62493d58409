//! The threads that a host started while the shared runtime was asleep. Each gets its state when it first
//! calls the runtime. Nothing that they did until then was checked, so nothing needs to come before them.

use std::sync::atomic::Ordering;

use libc::pthread_t;
use racewarden_detect::life;
use racewarden_sys::kernel;

use crate::entry::{self, arrival};
use crate::state::Thread;
use crate::threads::{self, RUNNING, THREADS, ThreadRecord};

/// Makes the main thread's state, and gives the calling thread its own.
pub fn adopt() {
    RUNNING.fetch_add(1, Ordering::Relaxed);
    // SAFETY: there is no slot.
    unsafe { threads::add(life::unannounced(), None, false, std::ptr::null_mut()) };
    arrival::STARTED.store(true, Ordering::Release);
    entry::try_with(|_| ());
}

/// Whether the process has more than one thread. The caller is in the runtime.
pub fn has_other_threads() -> bool {
    kernel::threads().is_some_and(|threads| threads.len() > 1)
}

/// A join of `handle` has succeeded, which began before that thread had its state. A new thread may have
/// the handle by now, but that one has a creator.
pub fn joined(joiner: &mut Thread, handle: pthread_t) {
    let is_it = |record: &&ThreadRecord| {
        record.handle == Some(handle)
            && record.info.origin.is_none()
            && record.exiting.is_some()
            && !record.detached
    };
    let number = (THREADS.lock().records.values().find(is_it)).map(|record| record.info.number);
    if let Some(number) = number {
        // SAFETY: the join has succeeded.
        unsafe { super::joined(joiner, number) };
    }
}
