//! Feeds the engine's lockset analysis.
//!
//! Each thread has a second set of clocks, which everything moves but the passing of a lock. A lock
//! that has been used with a condition variable is the exception: whether a hand-over through it
//! needs a signal depends on timing alone, so it orders like one. So does a lock inside a channel.

use racewarden_engine::lockset::{self, Guarded, LockSet};
use racewarden_engine::{AccessKind, Bytes, Cell, LoadOrder, Stamp, StoreOrder, ThreadClocks};

use super::LockSite;
use super::frames::{self, Frame};
use crate::history::Access;
use crate::shadow::{self, HeldObject, Object, Word};
use crate::stacks::{Site, StackId};
use crate::thread::Thread;
use crate::{options, report};

pub(crate) type Discipline = lockset::Discipline<LockSite, StackId>;

/// An earlier access that is a violation with the present one.
pub(crate) type Violation = Guarded<LockSite, StackId>;

/// How many of a thread's recent sets of locks are kept for use again.
const RECENT_SETS: usize = 256;

/// A thread, as if locks ordered nothing.
pub(crate) struct Unlocked {
    pub clocks: ThreadClocks,
    /// By the digest of their holds.
    recent: [(u64, LockSet<LockSite>); RECENT_SETS],
    /// Those of the access being checked, each with its address.
    violations: Vec<(usize, Violation)>,
}

impl Unlocked {
    fn boxed(clocks: ThreadClocks) -> Box<Self> {
        Box::new(Self {
            clocks,
            recent: std::array::from_fn(|_| Default::default()),
            violations: Vec::new(),
        })
    }

    pub(super) fn if_enabled(start: Stamp) -> Option<Box<Self>> {
        options::get()
            .lockset
            .then(|| Self::boxed(ThreadClocks::new(start)))
    }

    pub(super) fn spawn(&mut self, start: Stamp) -> Box<Self> {
        Self::boxed(self.clocks.spawn(start))
    }

    pub(super) fn after_lock(&mut self, lock: &mut HeldObject) {
        let lock = lock.analyses();
        if lock.is_monitor {
            lock.unlocked.load(&mut self.clocks, LoadOrder::Acquire);
        }
    }

    /// The first signal may come after this, so it does not ask whether the lock is a monitor.
    pub(super) fn before_unlock(&mut self, lock: &mut HeldObject) {
        lock.analyses()
            .unlocked
            .modify(&mut self.clocks, StoreOrder::Release);
    }
}

impl Thread {
    /// The lock at `address` goes with a condition variable.
    pub(super) fn make_monitor(&mut self, address: usize) {
        self.record_op(crate::record::Op::Notify, address);
        if let Some(unlocked) = &mut self.locks.unlocked
            && let Some(mut lock) = Object::existing(address)
            && !std::mem::replace(&mut lock.analyses().is_monitor, true)
        {
            // The thread took the lock before it was known to order anything.
            unlocked.after_lock(&mut lock);
        }
    }

    /// The thread signals a condition. Its mutex is the one last taken, or else last given up.
    pub(crate) fn notifies(&mut self) {
        let held = self
            .log
            .holds()
            .iter()
            .next_back()
            .map(|hold| hold.site.address);
        self.make_monitor(held.unwrap_or(self.locks.last_released));
    }

    /// Checks a plain access, if the analysis is on. One that is a data race is only remembered.
    #[inline(always)]
    pub(crate) fn check_locksets<const WRITE: bool>(
        &mut self,
        site: Site,
        access: Access,
        words: impl Iterator<Item = (Word, Bytes)>,
    ) {
        let Some(Unlocked {
            clocks,
            recent,
            violations,
        }) = self.locks.unlocked.as_deref_mut()
        else {
            return;
        };
        let holds = self.log.holds();
        let (digest, locks) = &mut recent[holds.digest() as usize % RECENT_SETS];
        if *digest != holds.digest() {
            std::hint::cold_path();
            (*digest, *locks) = (holds.digest(), LockSet::of(holds));
        }
        let (kind, mut stack) = (AccessKind::new(WRITE, false), None);
        for (word, bytes) in words {
            let cell = Cell::new(clocks.stamp(), kind, bytes);
            word.discipline(&mut self.shadow).access(
                cell,
                locks,
                clocks.clock(),
                || *stack.get_or_insert_with(|| self.calls.intern(site, &mut self.depot)),
                |earlier| note(violations, word.address(), cell, earlier),
            );
        }
        if !violations.is_empty() {
            let violations = std::mem::take(violations);
            self.report_violations(site, access, violations);
        }
    }

    #[cold]
    fn report_violations(
        &mut self,
        site: Site,
        access: Access,
        violations: Vec<(usize, Violation)>,
    ) {
        // parking_lot's queues have locks of their own, which are not counted as held.
        let is_parker = |&pc: &u64| frames::at(pc as usize).contains(&Frame::Parker);
        if self.shadow.conflicts.has_race() || self.stack_id(site).frames().iter().any(is_parker) {
            return;
        }
        for (address, earlier) in violations {
            report::lockset_violation(self, site, access, address, &earlier);
        }
    }
}

/// Adds a violation in the `word` at this address, unless it is harmless or its place is known.
#[cold]
fn note(violations: &mut Vec<(usize, Violation)>, word: usize, cell: Cell, earlier: &Violation) {
    let shared = earlier.cell.overlap(cell);
    if !shadow::benign::covers(word, shared)
        && violations.iter().all(|it| it.1.place != earlier.place)
    {
        violations.push((word + shared.lowest(), earlier.clone()));
    }
}
