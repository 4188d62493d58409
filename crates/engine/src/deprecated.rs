//! The names that version 0.1.0 used. Each forwards to its replacement.

#![allow(deprecated)]

use crate::access_history::AccessHistory;
use crate::atomic::Atomic;
use crate::cell::Cell;
use crate::held_locks::{HeldLock, HeldLocks};
use crate::lock::Lock;
use crate::lock_order::{ForkJoinClock, Found, KnownChains, LockOrder, Party, Precedence};
use crate::schedule::Rng;
use crate::sync_clock::SyncClock;
use crate::thread::ThreadClocks;
use crate::time::{self, Timestamp, VectorClock};

/// The former name of [`Timestamp`]. It is a re-export, because a type alias cannot be used as a
/// constructor or a pattern.
#[deprecated(note = "use `time::Timestamp`")]
pub use crate::time::Timestamp as Epoch;

/// The former name of [`time::Epoch`].
#[deprecated(note = "use `time::Epoch`")]
pub type Stamp = time::Epoch;

/// The former name of [`SyncClock`].
#[deprecated(note = "use `SyncClock`")]
pub type Released = SyncClock;

/// The former name of [`AccessHistory`].
#[deprecated(note = "use `AccessHistory`")]
pub type Past<W> = AccessHistory<W>;

/// The former name of [`HeldLock`].
#[deprecated(note = "use `HeldLock`")]
pub type Hold<S> = HeldLock<S>;

/// The former name of [`HeldLocks`].
#[deprecated(note = "use `HeldLocks`")]
pub type Holds<S> = HeldLocks<S>;

impl time::Epoch {
    /// The former name of [`time::Epoch::timestamp`].
    #[deprecated(note = "use `time::Epoch::timestamp`")]
    #[inline(always)]
    pub const fn epoch(self) -> Timestamp {
        self.timestamp()
    }
}

impl VectorClock {
    /// The former name of [`time::Epoch::happens_before`].
    #[deprecated(note = "use `time::Epoch::happens_before`")]
    #[inline(always)]
    pub fn has_seen(&self, stamp: Stamp) -> bool {
        stamp.happens_before(self)
    }

    /// The former name of [`VectorClock::join`].
    #[deprecated(note = "use `VectorClock::join`")]
    #[inline(always)]
    pub fn include(&mut self, other: &Self) {
        self.join(other);
    }
}

impl Cell {
    /// The former name of [`Cell::epoch`].
    #[deprecated(note = "use `Cell::epoch`")]
    #[inline(always)]
    pub const fn stamp(self) -> Stamp {
        self.epoch()
    }

    /// The former name of [`Cell::subsumes`].
    #[deprecated(note = "use `Cell::subsumes`")]
    #[inline(always)]
    pub const fn includes(self, access: Self) -> bool {
        self.subsumes(access)
    }

    /// The former name of [`Cell::without_subsumed`].
    #[deprecated(note = "use `Cell::without_subsumed`")]
    #[inline(always)]
    pub const fn outlasting(self, access: Self) -> Self {
        self.without_subsumed(access)
    }

    /// The former name of [`Cell::without_subsumed_in_thread`].
    #[deprecated(note = "use `Cell::without_subsumed_in_thread`")]
    #[inline(always)]
    pub const fn beside(self, other: Self) -> Self {
        self.without_subsumed_in_thread(other)
    }

    /// The former name of [`Cell::check_and_update`].
    #[deprecated(note = "use `Cell::check_and_update`")]
    #[inline(always)]
    pub fn meet(
        &mut self,
        access: Self,
        kept: &mut Self,
        clock: &VectorClock,
        race: impl FnOnce(Self),
    ) {
        self.check_and_update(access, kept, clock, race);
    }
}

impl<W: Copy> AccessHistory<W> {
    /// The former name of [`AccessHistory::try_update`].
    #[deprecated(note = "use `AccessHistory::try_update`")]
    #[inline(always)]
    pub fn try_replacing(&mut self, access: Cell, place: W, clock: &VectorClock) -> bool {
        self.try_update(access, place, clock)
    }
}

impl SyncClock {
    /// The former name of [`SyncClock::release_epoch`].
    #[deprecated(note = "use `SyncClock::release_epoch`")]
    #[inline(always)]
    pub fn summary(&self) -> Stamp {
        self.release_epoch()
    }
}

impl Atomic {
    /// The former name of [`Atomic::release_epoch`].
    #[deprecated(note = "use `Atomic::release_epoch`")]
    #[inline(always)]
    pub fn summary(&self) -> Stamp {
        self.release_epoch()
    }
}

impl Lock {
    /// The former name of [`Lock::release_epoch`].
    #[deprecated(note = "use `Lock::release_epoch`")]
    #[inline(always)]
    pub fn summary(&self) -> Stamp {
        self.release_epoch()
    }
}

impl ThreadClocks {
    /// The former name of [`ThreadClocks::epoch`].
    #[deprecated(note = "use `ThreadClocks::epoch`")]
    #[inline(always)]
    pub fn stamp(&self) -> Stamp {
        self.epoch()
    }

    /// The former name of [`ThreadClocks::join_clock`].
    #[deprecated(note = "use `ThreadClocks::join_clock`")]
    #[inline(always)]
    pub fn learn(&mut self, clock: &VectorClock) {
        self.join_clock(clock);
    }

    /// The former name of [`ThreadClocks::is_out_of_timestamps`].
    #[deprecated(note = "use `ThreadClocks::is_out_of_timestamps`")]
    #[inline(always)]
    pub fn is_out_of_epochs(&self) -> bool {
        self.is_out_of_timestamps()
    }

    /// The former name of [`ThreadClocks::reassign_tid`].
    #[deprecated(note = "use `ThreadClocks::reassign_tid`")]
    #[inline(always)]
    pub fn rename(&mut self, start: Stamp) {
        self.reassign_tid(start);
    }
}

impl KnownChains {
    /// The former name of [`KnownChains::insert`].
    #[deprecated(note = "use `KnownChains::insert`")]
    #[inline(always)]
    pub fn is_news<S: Copy>(
        &mut self,
        party: Stamp,
        holds: &Holds<S>,
        wanted: &Hold<S>,
        precedence: Precedence,
    ) -> bool {
        self.insert(party, holds, wanted, precedence)
    }
}

impl<S: Copy + Ord> LockOrder<S> {
    /// The former name of [`LockOrder::add_wait`].
    #[deprecated(note = "use `LockOrder::add_wait`")]
    #[inline(always)]
    pub fn waited(
        &mut self,
        party: &Party,
        holds: &mut Holds<S>,
        wanted: Hold<S>,
        precedence: Precedence,
    ) -> Found<S> {
        let (epoch, clock) = (party.stamp, party.clock.clone());
        self.add_wait(&ForkJoinClock { epoch, clock }, holds, wanted, precedence)
    }

    /// The former name of [`LockOrder::mark_unjoined`].
    #[deprecated(note = "use `LockOrder::mark_unjoined`")]
    #[inline(always)]
    pub fn disown(&mut self, party: Stamp) {
        self.mark_unjoined(party);
    }
}

impl Rng {
    /// The former name of [`Rng::next_u64`].
    #[deprecated(note = "use `Rng::next_u64`")]
    #[inline(always)]
    pub fn throw(&mut self) -> u64 {
        self.next_u64()
    }
}

#[cfg(test)]
mod tests {
    use crate::{Epoch, Released, Stamp, ThreadClocks, ThreadId};

    #[test]
    fn the_old_names_of_time_keep_their_meaning() {
        let start: Stamp = Stamp::new(ThreadId(3), Epoch(7));
        let (mut thread, mut released) = (ThreadClocks::new(start), Released::default());
        thread.release(&mut released);
        let Epoch(time): Epoch = thread.stamp().epoch();
        assert_eq!((time, released.summary()), (8, start));
        assert!(thread.clock().has_seen(start));
    }
}
