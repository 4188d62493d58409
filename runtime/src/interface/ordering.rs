//! Happens-before edges that the program declares.
//!
//! A declared release must outlast plain writes to its address, which may be any variable's, even
//! a lock's. So it goes to an object of its own, under the address's [`annotation_key`]. It goes
//! to the atomic at the address as well, since programs pair a declared half with a real one where
//! ThreadSanitizer does not understand a fence.

use crate::shadow::{Clocks, Object, annotation_key, mappable};
use crate::thread::Thread;

impl Thread {
    pub(super) fn declares_release(&mut self, address: usize) {
        self.release(annotation_key(address));
        if mappable(address, 1).is_empty() || self.ignoring_sync != 0 {
            return;
        }
        let mut object = Object::lock(address, &mut self.shadow);
        if matches!(object.clocks, Clocks::Unused | Clocks::Atomic(_)) {
            object.keeps_releases = true;
            drop(object);
            self.release(address);
        }
    }

    pub(super) fn declares_acquire(&mut self, address: usize) {
        self.acquire(annotation_key(address));
        if Object::existing(address).is_some_and(|it| matches!(it.clocks, Clocks::Atomic(_))) {
            self.acquire(address);
        }
    }
}

intercept! { call, real;
    fn __tsan_acquire(address: usize) {
        call.tell(|thread, _| thread.declares_acquire(address));
    }

    fn __tsan_release(address: usize) {
        call.tell(|thread, _| thread.declares_release(address));
    }
}
