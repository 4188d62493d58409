//! Condition variables of the C library, and the mutexes that go with them.

use racewarden_engine::{Holder, Misuse};
use racewarden_store::stacks::Site;

use crate::objects::{self, queue_misuse};
use crate::thread::Thread;
use crate::{aliases, locks, sync};

/// The thread is about to wait. Tells whether it gives up the mutex, which it does not if it does not
/// hold it and `checks_owner`.
pub fn starts_waiting(
    thread: &mut Thread,
    site: Site,
    condition: usize,
    mutex: usize,
    checks_owner: bool,
) -> bool {
    sync::uses(thread, site, condition);
    if locks::index_of(thread, mutex).is_none() {
        queue_misuse(
            thread,
            Some(site),
            mutex,
            (!checks_owner).then(Misuse::wait_without_mutex),
        );
        return !checks_owner;
    }
    let waiter = Holder {
        thread: thread.number(),
        stack: thread.stack_id(site),
    };
    let misuse =
        objects::lock(&mut thread.caches, condition).start_wait(aliases::key(mutex), waiter);
    queue_misuse(thread, Some(site), mutex, misuse);
    locks::make_monitor(thread, mutex);
    locks::unlocking(thread, site, mutex, || false);
    true
}

/// The thread's wait is over. The condition may have been destroyed since.
pub fn stops_waiting(thread: &Thread, condition: usize) {
    if let Some(mut object) = objects::existing(condition) {
        object.end_wait(thread.number());
    }
}

/// The thread is about to wake one waiter or all.
pub fn signals(thread: &mut Thread, site: Site, condition: usize) {
    sync::uses(thread, site, condition);
    if let Some(mut object) = objects::existing(condition) {
        object.signal();
    }
    locks::notifies(thread);
}
