//! Keeps what depends on a thread's clocks in step with them.

use racewarden_store::shadow;
use racewarden_store::sync::SyncVar;

use crate::registry::REGISTRY;
use crate::tables::Object;
use crate::thread::Thread;

/// Follows anything that may have advanced the epoch of the calling thread.
#[inline(always)]
pub(crate) fn after_release(thread: &mut Thread) {
    if thread.state.is_out_of_timestamps() {
        reassign_tid(thread);
    }
    let (fast, epoch) = (thread.fast(), thread.state.epoch());
    fast.epoch.set(epoch);
    shadow::set_current_epoch(Some(epoch));
    fast.history.set_timestamp(epoch.timestamp());
}

/// Takes a new id, as the old one has no timestamps left.
#[cold]
fn reassign_tid(thread: &mut Thread) {
    let mut registry = REGISTRY.lock();
    let lease = registry.take_id(thread.state.clock());
    thread.state.reassign_tid(lease);
    thread.fast().history.start_new_history();
    registry.begin_lease(thread);
    drop(registry);
    after_fork_or_join(thread);
}

/// Follows a change of the thread's fork/join clock, of which its Rust scope must hear.
pub(crate) fn after_fork_or_join(thread: &Thread) {
    if let Some(mut count) = thread
        .state
        .scope()
        .and_then(SyncVar::<Object>::lock_existing)
    {
        thread.state.update_scope(&mut count);
    }
}
