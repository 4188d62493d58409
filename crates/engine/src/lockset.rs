//! Lockset analysis: the races that this run's order of locking merely hid.
//!
//! Two conflicting accesses are a violation if they hold no lock in common, in modes that exclude
//! each other, and are not ordered by anything but the passing of locks. The caller keeps clocks for
//! that weaker order, and the cells here carry its stamps. As in Eraser (Savage et al., 1997), what
//! is kept of a thread's accesses in one epoch is the locks that all of them held.
//!
//! It can be wrong both ways. Data that is handed over through a lock alone is flagged, and a race
//! that is hidden by an atomic is not.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::cell::Cell;
use crate::clock::VectorClock;
use crate::holds::{Hold, Holds};
use crate::lock::LockMode;

/// Past this many accesses of one thread to a word, those of different epochs are refined too.
const ACCESSES_PER_THREAD: usize = 16;

/// Held locks, in order of their ids.
#[derive(Clone, Debug)]
pub struct LockSet<S>(Option<Arc<Vec<Hold<S>>>>);

impl<S> Default for LockSet<S> {
    fn default() -> Self {
        Self(None)
    }
}

impl<S: Copy> LockSet<S> {
    /// The locks of `holds`.
    pub fn of(holds: &Holds<S>) -> Self {
        let mut holds: Vec<Hold<S>> = holds.iter().copied().collect();
        holds.sort_by_key(|hold| hold.lock);
        holds.dedup_by_key(|hold| hold.lock);
        Self::sorted(holds)
    }

    fn sorted(holds: Vec<Hold<S>>) -> Self {
        Self((!holds.is_empty()).then(|| Arc::new(holds)))
    }

    /// The holds.
    pub fn holds(&self) -> &[Hold<S>] {
        self.0.as_deref().map_or(&[], Vec::as_slice)
    }

    fn mode_of(&self, hold: &Hold<S>) -> Option<LockMode> {
        let index = self
            .holds()
            .binary_search_by_key(&hold.lock, |own| own.lock)
            .ok()?;
        Some(self.holds()[index].mode)
    }

    fn excludes(&self, other: &Self) -> bool {
        self.holds().iter().any(|hold| {
            other
                .mode_of(hold)
                .is_some_and(|mode| mode.excludes(hold.mode))
        })
    }

    /// Whether `other` excludes every set that this one does.
    fn is_within(&self, other: &Self) -> bool {
        let as_strong = |hold: &Hold<S>, mode| mode == LockMode::Exclusive || mode == hold.mode;
        std::ptr::eq(self.holds(), other.holds())
            || self.holds().iter().all(|hold| {
                other
                    .mode_of(hold)
                    .is_some_and(|mode| as_strong(hold, mode))
            })
    }

    fn common(&self, other: &Self) -> Self {
        let weaker = |hold: &Hold<S>| {
            Some(Hold {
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

/// What the analysis remembers of one word or variable.
#[derive(Clone, Debug)]
pub struct Discipline<S, W>(SmallVec<[Guarded<S, W>; 2]>);

impl<S, W> Default for Discipline<S, W> {
    fn default() -> Self {
        Self(SmallVec::new())
    }
}

impl<S: Copy, W> Discipline<S, W> {
    /// Checks and remembers an access that is made under `locks`, by a thread at `clock`.
    pub fn access(
        &mut self,
        cell: Cell,
        locks: &LockSet<S>,
        clock: &VectorClock,
        place: impl FnOnce() -> W,
        mut violation: impl FnMut(&Guarded<S, W>),
    ) {
        if self
            .0
            .iter()
            .any(|old| old.cell.includes(cell) && old.locks.is_within(locks))
        {
            return;
        }
        for old in &self.0 {
            if old.cell.races_with(cell, clock) && !old.locks.excludes(locks) {
                violation(old);
            }
        }
        let mut locks = locks.clone();
        let own = || {
            self.0
                .iter()
                .filter(|old| old.cell.thread() == cell.thread())
        };
        let is_crowded = own().count() >= ACCESSES_PER_THREAD;
        let is_like = |old: &&Guarded<S, W>| {
            old.cell.kind() == cell.kind() && old.cell.bytes() == cell.bytes()
        };
        if let Some(last) = own()
            .rfind(is_like)
            .filter(|last| is_crowded || last.cell == cell)
            && !locks.is_within(&last.locks)
        {
            locks = locks.common(&last.locks);
        }
        self.0.retain(|old| {
            if old.cell.precedes(cell, clock) && locks.is_within(&old.locks) {
                old.cell = old.cell.outlasting(cell);
            }
            !old.cell.is_empty()
        });
        self.0.push(Guarded {
            cell,
            locks,
            place: place(),
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::AccessKind::{self, Read, Write};
    use crate::{Bytes, IdPool, LockId, ThreadClocks};
    use LockMode::{Exclusive, Shared};

    struct Variable(Discipline<(), u32>, u32);

    impl Variable {
        /// Gives the numbers of the earlier accesses that this one is a violation with.
        fn access(
            &mut self,
            thread: &ThreadClocks,
            kind: AccessKind,
            held: &[(u64, LockMode)],
        ) -> Vec<u32> {
            let mut holds = Holds::default();
            held.iter().for_each(|&(lock, mode)| {
                holds.push(Hold {
                    lock: LockId(lock),
                    mode,
                    site: (),
                })
            });
            let (cell, mut found) = (Cell::new(thread.stamp(), kind, Bytes::ALL), Vec::new());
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
            Variable(Discipline::default(), 0),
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
