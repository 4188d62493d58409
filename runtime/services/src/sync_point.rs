//! Objects of the runtime's own to release to, for what a library orders without an address that lasts:
//! a task's creation, or an item's way through a queue.

use std::sync::Arc;

use racewarden_detect::thread::Thread;
use racewarden_detect::{objects, sync};

/// Its key is the address of its allocation. Clones are the same object.
#[derive(Clone)]
pub struct SyncPoint(Arc<u64>);

impl SyncPoint {
    /// Ends the object of an earlier point at this address, so that dropping one needs no thread.
    pub fn new(thread: &mut Thread) -> Self {
        let point = Self(Arc::new(0));
        objects::reset(thread, point.key());
        point
    }

    pub fn key(&self) -> usize {
        Arc::as_ptr(&self.0) as usize
    }

    pub fn release(&self, thread: &mut Thread) {
        sync::release(thread, self.key());
    }

    pub fn acquire(&self, thread: &mut Thread) {
        sync::acquire(thread, self.key());
    }
}
