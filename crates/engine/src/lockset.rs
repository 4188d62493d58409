//! Lockset analysis: the races that this run's order of locking merely hid.
//!
//! Two conflicting accesses are a violation if they hold no lock in common, in modes that exclude
//! each other, and are not ordered by anything but the passing of locks. The caller keeps clocks for
//! that weaker order, and the cells here carry its epochs. As in Eraser (Savage et al., 1997), what
//! is kept of a thread's accesses in one timestamp is the locks that all of them held.
//!
//! It can be wrong both ways. Data that is handed over through a lock alone is flagged, and a race
//! that is hidden by an atomic is not.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::cell::Cell;
use crate::held_locks::{HeldLock, HeldLocks};
use crate::lock::LockMode;
use crate::time::VectorClock;

/// Past this many accesses of one thread to a word, those of different timestamps are refined too.
const ACCESSES_PER_THREAD: usize = 16;

/// Held locks, in order of their ids.
#[derive(Clone, Debug)]
pub struct LockSet<S>(Option<Arc<Vec<HeldLock<S>>>>);

impl<S> Default for LockSet<S> {
    fn default() -> Self {
        Self(None)
    }
}

impl<S: Copy> LockSet<S> {
    /// The locks of `holds`.
    pub fn of(holds: &HeldLocks<S>) -> Self {
        let mut holds: Vec<HeldLock<S>> = holds.iter().copied().collect();
        holds.sort_by_key(|hold| hold.lock);
        holds.dedup_by_key(|hold| hold.lock);
        Self::sorted(holds)
    }

    fn sorted(holds: Vec<HeldLock<S>>) -> Self {
        Self((!holds.is_empty()).then(|| Arc::new(holds)))
    }

    /// The holds.
    pub fn holds(&self) -> &[HeldLock<S>] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }

    fn mode_of(&self, hold: &HeldLock<S>) -> Option<LockMode> {
        let index = self
            .holds()
            .binary_search_by_key(&hold.lock, |own| own.lock)
            .ok()?;
        Some(self.holds()[index].mode)
    }

    #[inline(never)]
    fn excludes(&self, other: &Self) -> bool {
        self.holds().iter().any(|hold| {
            other
                .mode_of(hold)
                .is_some_and(|mode| mode.excludes(hold.mode))
        })
    }

    #[inline(always)]
    fn is_same(&self, other: &Self) -> bool {
        self.0.as_ref().map(Arc::as_ptr) == other.0.as_ref().map(Arc::as_ptr)
    }

    /// Whether `other` excludes every set that this one does.
    #[inline(always)]
    fn is_within(&self, other: &Self) -> bool {
        self.0.is_none() || self.is_same(other) || self.is_each_within(other)
    }

    #[inline(never)]
    fn is_each_within(&self, other: &Self) -> bool {
        let as_strong = |hold: &HeldLock<S>, mode| mode == LockMode::Exclusive || mode == hold.mode;
        (self.holds().iter()).all(|hold| {
            other
                .mode_of(hold)
                .is_some_and(|mode| as_strong(hold, mode))
        })
    }

    fn common(&self, other: &Self) -> Self {
        let weaker = |hold: &HeldLock<S>| {
            Some(HeldLock {
                mode: other.mode_of(hold)?.max(hold.mode),
                ..*hold
            })
        };
        Self::sorted(self.holds().iter().filter_map(weaker).collect())
    }
}

/// An access, the locks that protected it, and whatever tells the user where it was.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Guarded<S, W> {
    pub cell: Cell,
    pub locks: LockSet<S>,
    pub place: W,
}

/// What the analysis remembers of one word or variable, in any order. An entry with an empty cell is
/// room for the next.
#[derive(Clone, Debug)]
pub struct LocksetState<S, W>(SmallVec<[Guarded<S, W>; 2]>);

/// The former name of [`LocksetState`].
#[deprecated(note = "use `LocksetState`")]
pub type Discipline<S, W> = LocksetState<S, W>;

impl<S, W> Default for LocksetState<S, W> {
    fn default() -> Self {
        Self(SmallVec::new())
    }
}

impl<S: Copy, W: PartialEq> LocksetState<S, W> {
    /// Checks and remembers an access that is made under `locks`, by a thread at `clock`.
    #[inline(always)]
    pub fn access(
        &mut self,
        cell: Cell,
        locks: &LockSet<S>,
        clock: &VectorClock,
        place: impl FnOnce() -> W,
        violation: impl FnMut(&Guarded<S, W>),
    ) {
        // The entries that the access may replace, if they precede it: how many, and the last.
        let (mut has_race, mut weaker, mut last) = (false, 0, 0);
        for (index, old) in self.0.iter().enumerate() {
            if old.cell.overlap(cell).0 == 0 {
                continue;
            }
            if old.cell.subsumes(cell) && old.locks.is_within(locks) {
                return;
            }
            let precedes = old.cell.precedes(cell, clock);
            has_race |= !precedes && old.cell.conflicts_with(cell);
            if precedes && (cell.is_write() || !old.cell.is_write()) {
                (weaker, last) = (weaker + 1, index);
            }
        }
        if has_race {
            let racing = self.0.iter().filter(|old| old.cell.races_with(cell, clock));
            (racing.filter(|old| !old.locks.excludes(locks))).for_each(violation);
        }
        // Most accesses repeat their thread's last one, under the same locks.
        if let (1, Some(old)) = (weaker, self.0.get_mut(last))
            && old.locks.is_same(locks)
            && Cell::new(cell.epoch(), old.cell.kind(), old.cell.bytes()) == cell
            && old.cell.thread() == cell.thread()
        {
            return (old.cell, old.place) = (cell, place());
        }
        let refined = locks.0.is_some().then(|| self.refined(cell, locks));
        let locks = refined.as_ref().and_then(Option::as_ref).unwrap_or(locks);
        self.remember(cell, locks, clock, place());
    }

    /// The locks that an access has in common with its thread's last of the kind, if those are fewer.
    #[inline(never)]
    fn refined(&self, cell: Cell, locks: &LockSet<S>) -> Option<LockSet<S>> {
        let own = || (self.0.iter()).filter(|old| old.cell.thread() == cell.thread());
        let last = own()
            .filter(|old| old.cell.kind() == cell.kind() && old.cell.bytes() == cell.bytes())
            .max_by_key(|old| old.cell.epoch())?;
        (!locks.is_within(&last.locks)
            && (last.cell == cell || own().count() >= ACCESSES_PER_THREAD))
            .then(|| locks.common(&last.locks))
    }

    /// Adds an access, in the room of one that it continues or that is outdated if there is one.
    #[inline(always)]
    fn remember(&mut self, cell: Cell, locks: &LockSet<S>, clock: &VectorClock, place: W) {
        let (mut is_merged, mut room) = (false, None);
        for old in self.0.as_mut_slice() {
            // Under locks the bytes stay apart, as each may be refined by itself.
            if old.cell.merges_with(cell)
                && (locks.0.is_none() && old.locks.0.is_none())
                && old.place == place
            {
                (old.cell, is_merged) = (old.cell.merged(cell), true);
                continue;
            }
            if old.cell.precedes(cell, clock) && locks.is_within(&old.locks) {
                old.cell = old.cell.without_subsumed(cell);
            }
            if old.cell.is_empty() && room.is_none() {
                room = Some(old);
            }
        }
        match room {
            _ if is_merged => {}
            Some(room) => {
                (room.cell, room.place) = (cell, place);
                if !room.locks.is_same(locks) {
                    room.locks = locks.clone();
                }
            }
            None => {
                let locks = locks.clone();
                self.0.push(Guarded { cell, locks, place });
            }
        }
    }
}

/// The path of the functions that keep parking_lot's queues of waiting threads.
#[doc(hidden)]
pub const LOCK_QUEUES: &str = "parking_lot_core::";

/// Whether no access below a call of `function` is a violation. parking_lot's queues have locks of
/// their own, which are not counted as held.
#[doc(hidden)]
pub fn is_lock_queue(function: &str) -> bool {
    function.trim_start_matches('<').starts_with(LOCK_QUEUES)
}

/// The violations of the access being checked, each with its address: one for each earlier place.
/// An access that is a data race is reported as that alone.
#[doc(hidden)]
#[derive(Debug)]
pub struct Violations<S, W>(Vec<(usize, Guarded<S, W>)>);

impl<S, W> Default for Violations<S, W> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<S: Clone, W: Clone + PartialEq> Violations<S, W> {
    /// Whether there are none.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Notes that `access` is a violation with `earlier`, in the word at the address `word`.
    #[cold]
    pub fn note(&mut self, word: usize, access: Cell, earlier: &Guarded<S, W>) {
        if self.0.iter().all(|(_, known)| known.place != earlier.place) {
            let address = word + earlier.cell.overlap(access).lowest();
            self.0.push((address, earlier.clone()));
        }
    }

    /// Takes them all.
    pub fn take(&mut self) -> Vec<(usize, Guarded<S, W>)> {
        std::mem::take(&mut self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::AccessKind::{self, Read, Write};
    use crate::{Bytes, IdPool, LockId, ThreadClocks};
    use LockMode::{Exclusive, Shared};

    struct Variable(LocksetState<(), u32>, u32);

    impl Variable {
        /// Gives the numbers of the earlier accesses that this one is a violation with.
        fn access(
            &mut self,
            thread: &ThreadClocks,
            kind: AccessKind,
            held: &[(u64, LockMode)],
        ) -> Vec<u32> {
            let mut holds = HeldLocks::default();
            held.iter().for_each(|&(lock, mode)| {
                holds.push(HeldLock {
                    lock: LockId(lock),
                    mode,
                    site: (),
                })
            });
            let (cell, mut found) = (Cell::new(thread.epoch(), kind, Bytes::ALL), Vec::new());
            self.1 += 1;
            self.0.access(
                cell,
                &LockSet::of(&holds),
                thread.clock(),
                || self.1,
                |old| found.push(old.place),
            );
            found
        }
    }

    fn setting() -> (Variable, ThreadClocks, IdPool) {
        let mut ids = IdPool::new();
        (
            Variable(LocksetState::default(), 0),
            ThreadClocks::new(ids.fresh().unwrap()),
            ids,
        )
    }

    #[test]
    fn a_common_lock_protects_only_in_modes_that_exclude() {
        for (first, second, kind, flagged) in [
            ((1, Exclusive), (1, Exclusive), Write, false),
            ((1, Exclusive), (1, Shared), Read, false),
            ((1, Shared), (1, Shared), Read, true),
            ((1, Exclusive), (2, Exclusive), Read, true),
        ] {
            let (mut variable, mut main, mut ids) = setting();
            let other = main.spawn(ids.fresh().unwrap());
            assert!(variable.access(&main, Write, &[first]).is_empty());
            assert_eq!(variable.access(&other, kind, &[second]) == [1], flagged);
        }
    }

    #[test]
    fn initialising_sharing_for_reading_and_joining_need_no_lock() {
        let (mut variable, mut main, mut ids) = setting();
        assert!(variable.access(&main, Write, &[]).is_empty());
        let other = main.spawn(ids.fresh().unwrap());
        assert!(variable.access(&other, Read, &[]).is_empty());
        assert!(variable.access(&main, Read, &[]).is_empty());
        main.join(&other);
        assert!(variable.access(&main, Write, &[]).is_empty());
    }

    #[test]
    fn an_unlocked_access_is_not_hidden_by_later_locked_ones() {
        let (mut variable, mut main, mut ids) = setting();
        let other = main.spawn(ids.fresh().unwrap());
        variable.access(&main, Write, &[]);
        main.spawn(ids.fresh().unwrap());
        variable.access(&main, Write, &[(1, Exclusive)]);
        assert_eq!(variable.access(&other, Write, &[(1, Exclusive)]), [1]);
    }

    #[test]
    fn a_loop_over_bytes_takes_one_entry_and_each_byte_is_still_checked() {
        let (_, mut main, mut ids) = setting();
        let (other, none) = (main.spawn(ids.fresh().unwrap()), LockSet::<()>::default());
        let byte = |thread: &ThreadClocks, at: u8| Cell::new(thread.epoch(), Write, Bytes(1 << at));
        let mut word = LocksetState::default();
        for at in 0..7 {
            word.access(byte(&main, at), &none, main.clock(), || 1, |_| panic!());
        }
        assert_eq!(word.0.len(), 1);
        for at in 0..8 {
            let mut found = Vec::new();
            let note = |old: &Guarded<(), u32>| found.push(old.place);
            word.access(byte(&other, at), &none, other.clock(), || 2, note);
            assert_eq!(found, [1][..usize::from(at < 7)]);
        }
    }

    #[test]
    fn refinement_keeps_the_lock_that_every_access_held_and_stays_small() {
        let (mut variable, mut main, mut ids) = setting();
        let other = main.spawn(ids.fresh().unwrap());
        for passing in 2..200 {
            variable.access(&main, Write, &[(1, Exclusive), (passing, Exclusive)]);
            main.spawn(ids.fresh().unwrap());
        }
        assert!(variable.0.0.len() <= ACCESSES_PER_THREAD);
        assert!(variable.access(&other, Write, &[(1, Exclusive)]).is_empty());
        assert!(
            !variable
                .access(&other, Write, &[(199, Exclusive)])
                .is_empty()
        );
    }
}
