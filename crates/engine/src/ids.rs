//! Thread ids, reused when that cannot change a verdict.
//!
//! If all that an ended thread did happens before a new thread starts, the two are one thread as
//! far as happens-before goes, and the new one carries on with the old one's id and epochs. That
//! keeps clocks as long as the number of threads that overlap.

use crate::clock::{Epoch, Stamp, ThreadId, VectorClock};
use crate::thread::{LAST_EPOCH, ThreadClocks};

#[derive(Clone, Copy, Debug)]
struct Retired {
    /// The last epoch in which the thread did anything.
    last_step: Stamp,
    next_start: Stamp,
}

/// Hands out the stamps at which threads start.
#[derive(Clone, Debug, Default)]
pub struct IdPool {
    highest: u16,
    retired: Vec<Retired>,
    /// All that the retired threads did and saw.
    past: VectorClock,
}

impl IdPool {
    /// A pool with every id unused.
    pub const fn new() -> Self {
        Self {
            highest: ThreadId::NOBODY.0,
            retired: Vec::new(),
            past: VectorClock::new(),
        }
    }

    /// An id that no thread has had, if one is left.
    pub fn fresh(&mut self) -> Option<Stamp> {
        self.highest = self.highest.checked_add(1)?;
        Some(Stamp::new(ThreadId(self.highest), Epoch(1)))
    }

    /// An id for a thread that starts after `clock`, if one is left.
    pub fn take(&mut self, clock: &VectorClock) -> Option<Stamp> {
        let reusable = |retired: &Retired| clock.has_seen(retired.last_step);
        match self.retired.iter().rposition(reusable) {
            Some(index) => Some(self.retired.swap_remove(index).next_start),
            None => self.fresh(),
        }
    }

    /// Takes back the id of a thread that has ended. `idle` says that it made no access after its
    /// last release.
    pub fn retire(&mut self, ended: &ThreadClocks, idle: bool) {
        let (thread, Epoch(epoch)) = (ended.stamp().thread(), ended.stamp().epoch());
        if Epoch(epoch + 1) >= LAST_EPOCH {
            return;
        }
        self.past.join(ended.clock().groups());
        self.retired.push(Retired {
            last_step: Stamp::new(thread, Epoch(epoch - u32::from(idle))),
            next_start: Stamp::new(thread, Epoch(epoch + 1)),
        });
    }

    /// The way on when no id is left: `thread` joins every ended thread, and may then take their
    /// ids. This invents edges, which can hide races but never make one up. The caller says so.
    pub fn join_all_retired(&self, thread: &mut ThreadClocks) {
        thread.learn(&self.past);
    }

    /// Every other thread has stopped for good, as in the child of a fork, and all that they did
    /// happens before the next step of `survivor`. Their ids are not used again.
    pub fn leave_only(&mut self, survivor: &mut ThreadClocks) {
        let mut ends = VectorClock::new();
        for thread in (1..=self.highest).map(ThreadId) {
            if thread != survivor.stamp().thread() {
                ends.set(Stamp::new(thread, Epoch(u32::MAX)));
            }
        }
        survivor.learn(&ends);
        self.retired.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Released;

    fn parent_and_child(ids: &mut IdPool) -> (ThreadClocks, ThreadClocks) {
        let mut parent = ThreadClocks::new(ids.fresh().unwrap());
        let child = parent.spawn(ids.take(parent.clock()).unwrap());
        (parent, child)
    }

    #[test]
    fn only_a_thread_that_saw_the_end_reuses_the_id() {
        let mut ids = IdPool::new();
        let (mut parent, child) = parent_and_child(&mut ids);
        ids.retire(&child, false);
        assert_eq!(ids.take(parent.clock()).unwrap().thread(), ThreadId(3));
        parent.join(&child);
        let reused = Stamp::new(child.stamp().thread(), Epoch(2));
        assert_eq!(ids.take(parent.clock()), Some(reused));
    }

    #[test]
    fn a_last_release_is_as_good_as_a_join_if_nothing_follows_it() {
        for (idle, expected) in [(true, ThreadId(2)), (false, ThreadId(3))] {
            let mut ids = IdPool::new();
            let (mut parent, mut child) = parent_and_child(&mut ids);
            let mut done = Released::default();
            child.release(&mut done);
            parent.acquire(&done);
            ids.retire(&child, idle);
            assert_eq!(ids.take(parent.clock()).unwrap().thread(), expected);
        }
    }

    #[test]
    fn joining_the_retired_frees_ids_when_none_is_left() {
        let mut ids = IdPool::new();
        let (mut parent, child) = parent_and_child(&mut ids);
        ids.retire(&child, false);
        while ids.fresh().is_some() {}
        assert_eq!(ids.take(parent.clock()), None);
        ids.join_all_retired(&mut parent);
        assert_eq!(ids.take(parent.clock()).unwrap().thread(), ThreadId(2));
    }

    #[test]
    fn the_survivor_of_a_fork_has_seen_the_others_but_not_its_own_children() {
        let mut ids = IdPool::new();
        let (mut parent, other) = parent_and_child(&mut ids);
        ids.leave_only(&mut parent);
        let child = parent.spawn(ids.take(parent.clock()).unwrap());
        assert!(child.clock().has_seen(other.stamp()));
        assert!(!parent.clock().has_seen(child.stamp()));
        assert!(!child.clock().has_seen(parent.stamp()));
    }

    #[test]
    fn a_renamed_thread_keeps_its_past() {
        let mut ids = IdPool::new();
        let old = Stamp::new(ids.fresh().unwrap().thread(), Epoch(LAST_EPOCH.0 - 1));
        let mut thread = ThreadClocks::new(old);
        let mut other = ThreadClocks::new(ids.fresh().unwrap());
        let mut channel = Released::default();
        thread.release(&mut channel);
        assert!(thread.is_out_of_epochs());
        let last = thread.stamp();
        thread.rename(ids.take(thread.clock()).unwrap());
        assert!(!thread.is_out_of_epochs());
        thread.release(&mut channel);
        other.acquire(&channel);
        assert!(other.clock().has_seen(last));
        assert!(!other.clock().has_seen(thread.stamp()));
    }
}
