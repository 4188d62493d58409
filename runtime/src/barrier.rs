//! Barriers within one process.
//!
//! The runtime does the waiting itself. With more threads than parties, only the barrier knows who
//! meets whom, and glibc's does not tell.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use racewarden_engine::Released;

use crate::shadow::{Clocks, Object};
use crate::sys::lock::{self, Mutex};
use crate::thread::Thread;

pub(crate) struct Barrier {
    clocks: racewarden_engine::Barrier,
    /// The same for the lockset analysis.
    unlocked: racewarden_engine::Barrier,
    filling: Arc<Phase>,
    parties: u32,
}

/// One meeting. It outlives the barrier, which any party may destroy as soon as it leaves.
#[derive(Default)]
pub(crate) struct Phase {
    is_over: AtomicU32,
    /// For happens-before, and for the lockset analysis.
    released: Mutex<[Released; 2]>,
}

impl Phase {
    pub(crate) fn is_over(&self) -> bool {
        self.is_over.load(Ordering::Acquire) != 0
    }

    /// Returns when every party has arrived.
    pub(crate) fn wait(&self) {
        while !self.is_over() {
            lock::sleep_while(&self.is_over, 0);
        }
    }
}

impl Thread {
    pub(crate) fn make_barrier(&mut self, address: usize, parties: u32) {
        Object::lock(address, &mut self.shadow).clocks = Clocks::Barrier(Box::new(Barrier {
            clocks: racewarden_engine::Barrier::new(parties),
            unlocked: racewarden_engine::Barrier::new(parties),
            filling: Arc::default(),
            parties,
        }));
    }

    /// The phase that the thread is part of, and whether it was the last to arrive. `None` if the
    /// barrier at `address` is not the runtime's.
    pub(crate) fn arrive(&mut self, address: usize) -> Option<(Arc<Phase>, bool)> {
        let mut object = Object::lock(address, &mut self.shadow);
        let Clocks::Barrier(barrier) = &mut object.clocks else {
            return None;
        };
        self.record_arrival(address, barrier.parties);
        let released = barrier.clocks.arrive(&mut self.clocks);
        let unlocked = self
            .unlocked_clocks()
            .and_then(|clocks| barrier.unlocked.arrive(clocks));
        let phase = match released {
            Some(_) => std::mem::take(&mut barrier.filling),
            None => Arc::clone(&barrier.filling),
        };
        drop(object);
        self.after_release();
        let is_last = released.is_some();
        if let Some(released) = released {
            *phase.released.lock() = [released, unlocked.unwrap_or_default()];
            phase.is_over.store(1, Ordering::Release);
            lock::wake(&phase.is_over, i32::MAX);
        }
        Some((phase, is_last))
    }

    pub(crate) fn leave(&mut self, phase: Arc<Phase>) {
        let released = phase.released.lock();
        self.clocks.acquire(&released[0]);
        if let Some(clocks) = self.unlocked_clocks() {
            clocks.acquire(&released[1]);
        }
    }
}
