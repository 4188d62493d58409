//! Thread ids, reused when that cannot change a verdict.
//!
//! If all that an ended thread did happens before a new thread starts, the two are one thread as
//! far as happens-before goes, and the new one carries on with the old one's id and timestamps. That
//! keeps clocks as long as the number of threads that overlap.

use crate::thread::{LAST_TIMESTAMP, ThreadClocks};
use crate::time::{Epoch, ThreadId, Timestamp, VectorClock};

#[derive(Clone, Copy, Debug)]
struct Retired {
    /// The last timestamp in which the thread did anything.
    last_step: Epoch,
    next_start: Epoch,
}

/// An id for a thread to start with, or to carry on under.
#[doc(hidden)]
#[derive(Debug)]
pub struct Lease {
    /// The thread's first epoch under the id.
    pub start: Epoch,
    /// What the thread must be taken to come after, if no id was free without that.
    pub(crate) invented: Option<VectorClock>,
}

impl Lease {
    /// A lease that no pool knows of, for a thread whose accesses are never checked.
    pub const fn unchecked(start: Epoch) -> Self {
        Self {
            start,
            invented: None,
        }
    }

    /// Whether the thread will be ordered after every retired one, since no id was left. That can
    /// hide races but never make one up. The caller says so.
    pub fn invents_edges(&self) -> bool {
        self.invented.is_some()
    }
}

/// Hands out the epochs at which threads start.
#[derive(Clone, Debug, Default)]
pub struct IdPool {
    highest: u16,
    /// How many of the highest ids are never handed out.
    withheld: u16,
    retired: Vec<Retired>,
    /// All that the retired threads did and saw.
    past: VectorClock,
}

impl IdPool {
    /// A pool with every id unused.
    pub const fn new() -> Self {
        Self::with_limit(u16::MAX)
    }

    /// A pool of `ids` ids.
    #[doc(hidden)]
    pub const fn with_limit(ids: u16) -> Self {
        Self {
            highest: ThreadId::NOBODY.0,
            withheld: u16::MAX - ids,
            retired: Vec::new(),
            past: VectorClock::new(),
        }
    }

    /// An id that no thread has had, if one is left.
    pub fn fresh(&mut self) -> Option<Epoch> {
        if self.highest == u16::MAX - self.withheld {
            return None;
        }
        self.highest += 1;
        Some(Epoch::new(ThreadId(self.highest), Timestamp(1)))
    }

    /// An id for a thread that starts after `clock`, if one is left.
    pub fn take(&mut self, clock: &VectorClock) -> Option<Epoch> {
        let reusable = |retired: &Retired| retired.last_step.happens_before(clock);
        match self.retired.iter().rposition(reusable) {
            Some(index) => Some(self.retired.swap_remove(index).next_start),
            None => self.fresh(),
        }
    }

    /// An id for a thread that starts after `clock`, unless every id is in use. If only those of
    /// threads that `clock` has not seen end are left, the lease invents edges.
    #[doc(hidden)]
    pub fn lease(&mut self, clock: &VectorClock) -> Option<Lease> {
        let (start, invented) = match self.take(clock) {
            Some(start) => (start, None),
            None => (self.retired.pop()?.next_start, Some(self.past.clone())),
        };
        Some(Lease { start, invented })
    }

    /// All that the retired threads did and saw.
    #[doc(hidden)]
    pub fn retired_clock(&self) -> &VectorClock {
        &self.past
    }

    /// Takes back the id of a thread that has ended. `idle` says that it made no access after its
    /// last release.
    pub fn retire(&mut self, ended: &ThreadClocks, idle: bool) {
        self.retire_after(ended, idle, ended.epoch().timestamp());
    }

    /// Takes back an id whose next thread must start after the timestamp `last`.
    pub(crate) fn retire_after(&mut self, ended: &ThreadClocks, idle: bool, last: Timestamp) {
        let (thread, Timestamp(timestamp)) = (ended.epoch().thread(), ended.epoch().timestamp());
        let next = Timestamp(last.0 + 1);
        if next >= LAST_TIMESTAMP {
            return;
        }
        self.past.join_groups(ended.clock().groups());
        self.retired.push(Retired {
            last_step: Epoch::new(thread, Timestamp(timestamp - u32::from(idle))),
            next_start: Epoch::new(thread, next),
        });
    }

    /// The way on when no id is left: `thread` joins every ended thread, and may then take their
    /// ids. This invents edges, which can hide races but never make one up. The caller says so.
    pub fn join_all_retired(&self, thread: &mut ThreadClocks) {
        thread.join_clock(&self.past);
    }

    /// Every other thread has stopped for good, as in the child of a fork, and all that they did
    /// happens before the next step of `survivor`. Their ids are not used again.
    pub fn leave_only(&mut self, survivor: &mut ThreadClocks) {
        survivor.join_clock(&self.end_all_but(survivor.epoch().thread()));
    }

    /// Withdraws every other id, and gives a clock that comes after all that was done under them.
    pub(crate) fn end_all_but(&mut self, survivor: ThreadId) -> VectorClock {
        let mut ends = VectorClock::new();
        for thread in (1..=self.highest).map(ThreadId) {
            if thread != survivor {
                ends.set(Epoch::new(thread, Timestamp(u32::MAX)));
            }
        }
        self.retired.clear();
        ends
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SyncClock;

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
        let reused = Epoch::new(child.epoch().thread(), Timestamp(2));
        assert_eq!(ids.take(parent.clock()), Some(reused));
    }

    #[test]
    fn a_last_release_is_as_good_as_a_join_if_nothing_follows_it() {
        for (idle, expected) in [(true, ThreadId(2)), (false, ThreadId(3))] {
            let mut ids = IdPool::new();
            let (mut parent, mut child) = parent_and_child(&mut ids);
            let mut done = SyncClock::default();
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
        assert!(other.epoch().happens_before(child.clock()));
        assert!(!child.epoch().happens_before(parent.clock()));
        assert!(!parent.epoch().happens_before(child.clock()));
    }

    #[test]
    fn a_renamed_thread_keeps_its_past() {
        let mut ids = IdPool::new();
        let old = Epoch::new(
            ids.fresh().unwrap().thread(),
            Timestamp(LAST_TIMESTAMP.0 - 1),
        );
        let mut thread = ThreadClocks::new(old);
        let mut other = ThreadClocks::new(ids.fresh().unwrap());
        let mut channel = SyncClock::default();
        thread.release(&mut channel);
        assert!(thread.is_out_of_timestamps());
        let last = thread.epoch();
        thread.reassign_tid(ids.take(thread.clock()).unwrap());
        assert!(!thread.is_out_of_timestamps());
        thread.release(&mut channel);
        other.acquire(&channel);
        assert!(last.happens_before(other.clock()));
        assert!(!thread.epoch().happens_before(other.clock()));
    }
}
