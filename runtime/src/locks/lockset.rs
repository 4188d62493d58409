//! Feeds the engine's lockset analysis.
//!
//! Each thread has a second set of clocks, which everything moves but the passing of a lock. A lock
//! that has been used with a condition variable is the exception: whether a hand-over through it
//! needs a signal depends on timing alone, so it orders like one. So does a lock inside a channel.

use racewarden_engine::lockset::{self, Guarded, LockSet};
use racewarden_engine::{AccessKind, Cell, LoadOrder, Stamp, StoreOrder, ThreadClocks};

use super::LockSite;
use super::frames::{self, Frame};
use crate::history::{Access, action_of};
use crate::shadow::{self, HeldObject, Object};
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
    recent: Vec<(u64, LockSet<LockSite>)>,
}

impl Unlocked {
    fn boxed(clocks: ThreadClocks) -> Box<Self> {
        Box::new(Self {
            clocks,
            recent: vec![Default::default(); RECENT_SETS],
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

    /// Checks a plain access that is no data race.
    #[cold]
    #[inline(never)]
    pub(crate) fn check_locksets(
        &mut self,
        site: Site,
        address: usize,
        size: usize,
        kind: AccessKind,
    ) {
        let access = Access {
            address,
            size,
            action: action_of(kind),
        };
        let stack = self.stack_id(site);
        let Some(Unlocked { clocks, recent }) = self.locks.unlocked.as_deref_mut() else {
            return;
        };
        let holds = self.log.holds();
        let (digest, locks) = &mut recent[holds.digest() as usize % RECENT_SETS];
        if *digest != holds.digest() {
            (*digest, *locks) = (holds.digest(), LockSet::of(holds));
        }
        let is_race = self.shadow.conflicts.has_race();
        let mut violations: Vec<(usize, Violation)> = Vec::new();
        for (word, bytes) in shadow::words_of(shadow::mappable(address, size)) {
            let cell = Cell::new(clocks.stamp(), kind, bytes);
            word.discipline(&mut self.shadow).access(
                cell,
                locks,
                clocks.clock(),
                || stack,
                |earlier| {
                    if !is_race
                        && !shadow::benign::covers(word.address(), earlier.cell.overlap(cell))
                        && violations
                            .iter()
                            .all(|known| known.1.place != earlier.place)
                    {
                        violations.push((
                            word.address() + earlier.cell.overlap(cell).lowest(),
                            earlier.clone(),
                        ));
                    }
                },
            );
        }
        // parking_lot's queues have locks of their own, which are not counted as held.
        let is_parker = |&pc: &u64| frames::at(pc as usize).contains(&Frame::Parker);
        if !violations.is_empty() && stack.frames().iter().any(is_parker) {
            return;
        }
        for (address, earlier) in violations {
            report::lockset_violation(self, site, access, address, &earlier);
        }
    }
}
