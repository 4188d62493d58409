//! Every global lock, in the order of the ranks. A fork holds them all, so that the child finds what
//! they guard whole.

use racewarden_detect::{aliases, benign, lock_order, registry, tables};
use racewarden_store::{heap, stacks, trace};
use racewarden_sys::lock::ForkLock;
use racewarden_sys::spin::Backoff;
use racewarden_sys::{alloc, unloaded, walks};

use crate::rust_locks::frames;
use crate::{descriptors, headers, kernel, recorder, report, scheduler, sink, threads};

static LOCKS: [&dyn ForkLock; 23] = [
    &kernel::rings::RINGS,
    &lock_order::GRAPH,
    &frames::CATALOGUE,
    &frames::SYMBOLIZER,
    &headers::KNOWN,
    &report::REPORTER,
    &threads::THREADS,
    &registry::REGISTRY,
    &sink::SINK,
    &scheduler::SCHEDULER,
    &recorder::WRITER,
    &unloaded::UNLOADED,
    &heap::LARGE,
    &heap::CENTRAL,
    &trace::BUFFER,
    &stacks::DEPOT,
    &tables::LOCKSET_POOL,
    &tables::OBJECT_POOL,
    &benign::DECLARED,
    &descriptors::sets::SETS,
    &aliases::TABLE,
    &walks::WALKS,
    &alloc::ARENA,
];

pub(crate) fn hold_all() {
    LOCKS.iter().for_each(|lock| lock.hold());
}

/// # Safety
///
/// The calling thread has called [`hold_all`].
pub(crate) unsafe fn let_go_of_all() {
    // SAFETY: the caller's promise.
    LOCKS.iter().rev().for_each(|lock| unsafe { lock.let_go() });
}

/// Whether each lock is soon seen free, which shows that the caller has none of them.
pub(crate) fn come_free() -> bool {
    LOCKS.iter().all(|lock| {
        let mut backoff = Backoff::default();
        while lock.is_held() && !backoff.is_hopeless() {
            backoff.wait();
        }
        !backoff.is_hopeless()
    })
}

#[cfg(test)]
mod tests {
    use racewarden_sys::rank::{ALLOCATOR, HISTORY, WAIT_SLOT};

    /// Each thread has locks of the other two ranks. Those of other threads are only taken under a
    /// global one.
    #[test]
    fn a_fork_takes_every_global_rank_in_order() {
        let global = (0..=ALLOCATOR).filter(|rank| ![WAIT_SLOT, HISTORY].contains(rank));
        assert!(super::LOCKS.iter().map(|lock| lock.rank()).eq(global));
    }
}
