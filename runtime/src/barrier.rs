//! Barriers within one process.
//!
//! The runtime does the waiting itself. With more threads than parties, only the barrier knows who
//! meets whom, and glibc's does not tell.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use racewarden_engine::Released;

use crate::shadow::{Object, SyncState};
use crate::sys::lock::{self, Mutex};
use crate::thread::Thread;

pub(crate) struct Barrier {
    clocks: racewarden_engine::Barrier,
    filling: Arc<Phase>,
}

/// One meeting. It outlives the barrier, which any party may destroy as soon as it leaves.
#[derive(Default)]
pub(crate) struct Phase {
    is_over: AtomicU32,
    released: Mutex<Released>,
}

impl Phase {
    /// Returns when every party has arrived.
    pub(crate) fn wait(&self) {
        while self.is_over.load(Ordering::Acquire) == 0 {
            lock::sleep_while(&self.is_over, 0);
        }
    }
}

impl Thread {
    pub(crate) fn make_barrier(&mut self, address: usize, parties: u32) {
        *Object::lock(address, &mut self.shadow) = SyncState::Barrier(Box::new(Barrier {
            clocks: racewarden_engine::Barrier::new(parties),
            filling: Arc::default(),
        }));
    }

    /// The phase that the thread is part of, and whether it was the last to arrive. `None` if the
    /// barrier at `address` is not the runtime's.
    pub(crate) fn arrive(&mut self, address: usize) -> Option<(Arc<Phase>, bool)> {
        let mut object = Object::lock(address, &mut self.shadow);
        let SyncState::Barrier(barrier) = &mut *object else {
            return None;
        };
        let released = barrier.clocks.arrive(&mut self.clocks);
        let phase = match released {
            Some(_) => std::mem::take(&mut barrier.filling),
            None => Arc::clone(&barrier.filling),
        };
        drop(object);
        self.after_release();
        let is_last = released.is_some();
        if let Some(released) = released {
            *phase.released.lock() = released;
            phase.is_over.store(1, Ordering::Release);
            lock::wake(&phase.is_over, i32::MAX);
        }
        Some((phase, is_last))
    }

    pub(crate) fn leave(&mut self, phase: Arc<Phase>) {
        self.clocks.acquire(&phase.released.lock());
    }
}
