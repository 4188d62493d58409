//! Barriers: the arrivals of a phase happen before its departures, and no earlier phase's
//! (POSIX `pthread_barrier_wait`).

use crate::sync_clock::SyncClock;
use crate::thread::ThreadClocks;

/// The phase of a barrier that is filling up.
#[derive(Clone, Debug)]
pub struct Barrier {
    parties: u32,
    arrived: u32,
    phase: SyncClock,
}

impl Barrier {
    /// A barrier for `parties` threads at a time.
    pub fn new(parties: u32) -> Self {
        Self {
            parties,
            arrived: 0,
            phase: SyncClock::default(),
        }
    }

    /// The last thread to arrive gets the phase, which each party acquires as it leaves.
    pub fn arrive(&mut self, thread: &mut ThreadClocks) -> Option<SyncClock> {
        self.count(Some(thread))
    }

    pub(crate) fn parties(&self) -> u32 {
        self.parties
    }

    /// Counts an arrival, which releases nothing if it has no clocks.
    pub(crate) fn count(&mut self, thread: Option<&mut ThreadClocks>) -> Option<SyncClock> {
        if let Some(thread) = thread {
            thread.release(&mut self.phase);
        }
        self.arrived += 1;
        (self.arrived >= self.parties).then(|| {
            self.arrived = 0;
            std::mem::take(&mut self.phase)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::IdPool;

    #[test]
    fn a_slow_leaver_does_not_see_the_next_phase() {
        let mut ids = IdPool::new();
        let mut fast = ThreadClocks::new(ids.fresh().unwrap());
        let mut slow = ThreadClocks::new(ids.fresh().unwrap());
        let mut barrier = Barrier::new(2);
        let before = fast.epoch();
        assert!(barrier.arrive(&mut slow).is_none());
        let phase = barrier.arrive(&mut fast).unwrap();
        fast.acquire(&phase);
        let between = fast.epoch();
        assert!(barrier.arrive(&mut fast).is_none());
        slow.acquire(&phase);
        assert!(before.happens_before(slow.clock()));
        assert!(!between.happens_before(slow.clock()));
    }
}
