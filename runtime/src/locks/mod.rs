//! Who holds which lock. The C library's locks, Rust's and annotated ones all come through here.

mod annotated;
mod conditions;
mod facts;
pub(crate) mod frames;
mod lockset;
mod order;
mod owner;
mod rust;

use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_engine::lock_order::Precedence;
use racewarden_engine::{Hold, LockMode};
use racewarden_report::raw::Misuse;

pub(crate) use annotated::Storage;
pub(crate) use conditions::Binding;
pub(crate) use facts::{Holder, LockFacts, Rules};
pub(crate) use lockset::{Discipline, Unlocked, Violation};
pub(crate) use order::{GRAPH, disown, finish};
pub(crate) use owner::Owner;

use crate::record::{self, Op};
use crate::report;
use crate::shadow::{HeldObject, Object, Word};
use crate::stacks::{Site, StackId};
use crate::sys::modules;
use crate::thread::Thread;
use order::Lineage;

/// Where a lock lies, and where it was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LockSite {
    pub address: usize,
    pub stack: StackId,
}

pub(crate) type Held = Hold<LockSite>;

/// How a lock is taken.
#[derive(Clone, Copy)]
pub(crate) struct Taking {
    pub mode: LockMode,
    /// Whether the call would have waited for good.
    pub waits: bool,
    pub precedence: Precedence,
    pub rules: Rules,
}

/// Counts the times that a lock was taken from its holder: unlocked by another thread, or ended.
/// A thread that sees it change checks its own list.
static DISOWNINGS: AtomicU64 = AtomicU64::new(0);

/// One thread's part. The locks that it holds are in its log.
pub(crate) struct ThreadLocks {
    lineage: Lineage,
    /// Its state in the lockset analysis, if that is on.
    pub unlocked: Option<Box<Unlocked>>,
    rust: rust::Calls,
    ids: facts::Ids,
    /// The address of the lock that it gave up last.
    last_released: usize,
    disownings: u64,
    /// The annotated lock that it is about to take.
    awaited: Option<(usize, LockMode)>,
}

impl ThreadLocks {
    /// For a thread that starts at `start`, after `creator` if it has one.
    pub(crate) fn new(start: racewarden_engine::Stamp, creator: Option<&mut Self>) -> Self {
        let (lineage, unlocked) = match creator {
            Some(creator) => (
                creator.lineage.spawn(start),
                creator.unlocked.as_mut().map(|it| it.spawn(start)),
            ),
            None => (Lineage::new(start), Unlocked::if_enabled(start)),
        };
        Self {
            lineage,
            unlocked,
            rust: Default::default(),
            ids: Default::default(),
            last_released: 0,
            disownings: 0,
            awaited: None,
        }
    }

    pub(crate) fn join(&mut self, ended: &Self) {
        self.lineage.join(&ended.lineage);
        if let (Some(own), Some(ended)) = (&mut self.unlocked, &ended.unlocked) {
            own.clocks.join(&ended.clocks);
        }
    }

    /// Whether an analysis with fewer edges than happens-before has stamps of the thread. Only a
    /// join then makes its id safe to reuse. The graph does not count if it is told of a stray.
    pub(crate) fn is_analysed(&self) -> bool {
        self.lineage.is_in_graph() && self.as_stray().is_none() || self.unlocked.is_some()
    }

    /// What to [`disown`] if the thread has ended and will never be joined.
    pub(crate) fn as_stray(&self) -> Option<racewarden_engine::Stamp> {
        self.lineage.as_stray()
    }

    /// Applies `change` to each clock of the analyses.
    pub(crate) fn change_clocks(
        &mut self,
        mut change: impl FnMut(&mut racewarden_engine::ThreadClocks),
    ) {
        self.lineage.change(&mut change);
        if let Some(unlocked) = &mut self.unlocked {
            change(&mut unlocked.clocks);
        }
    }
}

impl Thread {
    /// The thread has taken one of the C library's locks.
    #[inline(never)]
    pub(crate) fn locked(&mut self, site: Site, address: usize, how: Taking) {
        self.finish_rust_call();
        // A lock does not order its own initialisation. Otherwise the use is better noted after
        // the acquire, where it takes the place of the last holder's.
        if !Word::at(address).is_written_before(self.clocks.clock()) {
            self.uses(site, address);
        }
        self.prepare_to_record_lock();
        let stack = self.stack_id(site);
        let mut object = Object::lock(address, &mut self.shadow);
        if self.ignoring_sync == 0 {
            object.lock().lock(&mut self.clocks, how.mode);
        }
        let hold = self.take(object, LockSite { address, stack }, how);
        self.uses(site, address);
        self.hold(hold, how);
    }

    /// A recording must show what the thread has lost before it shows what it takes.
    #[inline(always)]
    fn prepare_to_record_lock(&mut self) {
        if record::is_on() {
            self.drop_disowned_locks();
        }
    }

    /// Gives the hold, and whether the thread had the lock already.
    #[inline(always)]
    fn take(&mut self, mut object: HeldObject, site: LockSite, how: Taking) -> (Held, bool) {
        let holder = Holder {
            thread: self.identity.number,
            stack: site.stack,
        };
        let is_recursive = object.facts.take(holder, how, &mut self.locks.ids);
        self.record_lock(site, how, is_recursive);
        if let Some(unlocked) = &mut self.locks.unlocked {
            unlocked.after_lock(&mut object);
        }
        (
            Hold {
                lock: object.facts.id(),
                mode: how.mode,
                site,
            },
            is_recursive,
        )
    }

    #[inline(always)]
    fn hold(&mut self, (hold, is_recursive): (Held, bool), how: Taking) {
        self.drop_disowned_locks();
        if how.waits && !is_recursive {
            self.order_before(hold, how.precedence);
        }
        self.log.locked(hold);
    }

    #[inline(always)]
    fn index_of_lock(&self, address: usize) -> Option<usize> {
        self.log
            .holds()
            .position(|hold| hold.site.address == address)
    }

    pub(crate) fn holds_lock(&mut self, address: usize) -> bool {
        self.drop_disowned_locks();
        self.index_of_lock(address).is_some()
    }

    /// The thread is about to give up one of the C library's locks. If it does not hold it, that
    /// fails when `checks_owner`, and is a misuse otherwise.
    #[inline(never)]
    pub(crate) fn unlocking(
        &mut self,
        site: Site,
        address: usize,
        checks_owner: impl FnOnce() -> bool,
    ) {
        self.uses(site, address);
        self.drop_disowned_locks();
        match self.index_of_lock(address) {
            Some(index) => self.pass_on(index),
            None if checks_owner() => {}
            None => self.unlock_for_another(site, address),
        }
    }

    /// Gives up the hold at `index`, and what the thread did to the lock's next holder.
    #[inline(always)]
    fn pass_on(&mut self, index: usize) {
        if let Some((mut object, hold)) = self.give_up(index)
            && self.ignoring_sync == 0
        {
            object.lock().unlock(&mut self.clocks, hold.mode);
        }
        self.after_release();
    }

    #[inline(always)]
    fn give_up(&mut self, index: usize) -> Option<(HeldObject, Held)> {
        let hold = self.log.unlocked(index)?;
        let mut object = Object::lock(hold.site.address, &mut self.shadow);
        self.record_unlock(hold.site.address, hold.mode, object.facts.rules());
        object.facts.give_up(self.locks.lineage.has_told_graph());
        if self.log.holds().is_empty() {
            self.locks.lineage.holds_nothing();
        }
        if let Some(unlocked) = &mut self.locks.unlocked {
            unlocked.before_unlock(&mut object);
        }
        self.locks.last_released = hold.site.address;
        Some((object, hold))
    }

    /// Unlocks a lock that the thread does not hold, and tells how things stood before.
    #[cold]
    fn take_from_holder(&mut self, address: usize, mode: LockMode) -> LockFacts {
        let mut object = Object::lock(address, &mut self.shadow);
        let facts = object.facts;
        self.record_unlock(address, mode, facts.rules());
        object.facts.give_up(true);
        object.lock().unlock(&mut self.clocks, mode);
        drop(object);
        self.after_release();
        DISOWNINGS.fetch_add(1, Ordering::Release);
        facts
    }

    #[cold]
    fn unlock_for_another(&mut self, site: Site, address: usize) {
        let facts = self.take_from_holder(address, LockMode::Exclusive);
        let misuse = if facts.is_held() {
            Misuse::UnlockOtherThreads
        } else {
            Misuse::UnlockNotHeld
        };
        report::misuse(self, Some(site), misuse, address, facts.holder());
    }

    /// Comes before one of the C library's locks is destroyed.
    pub(crate) fn destroying(&mut self, site: Site, address: usize) {
        let facts = Object::existing(address).map(|object| object.facts);
        if let Some(facts) = facts.filter(LockFacts::is_held) {
            report::misuse(
                self,
                Some(site),
                Misuse::DestroyHeld,
                address,
                facts.holder(),
            );
        }
    }

    /// A lock's memory has been overwritten, or freed by the call at `freed_at`.
    pub(crate) fn lock_ended(&mut self, address: usize, facts: LockFacts, freed_at: Option<Site>) {
        if facts.is_held() {
            DISOWNINGS.fetch_add(1, Ordering::Release);
            if freed_at.is_some() && facts.rules() != Rules::Rust {
                report::misuse(self, freed_at, Misuse::FreeHeld, address, facts.holder());
            }
        }
        order::end(facts.id());
    }

    /// The thread ends. The next owner of a robust mutex that it holds comes after it.
    pub(crate) fn abandon_locks(&mut self) {
        self.finish_rust_call();
        self.drop_disowned_locks();
        while let Some(&hold) = { self.log.holds().iter().next_back() } {
            let (address, index) = (hold.site.address, self.log.holds().len() - 1);
            match Object::existing(address).map(|object| object.facts.rules()) {
                Some(Rules::Rust | Rules::Annotated) | None => drop(self.give_up(index)),
                Some(Rules::Robust) => self.pass_on(index),
                Some(Rules::Posix) => {
                    self.pass_on(index);
                    let holder = Holder {
                        thread: self.identity.number,
                        stack: hold.site.stack,
                    };
                    report::misuse(self, None, Misuse::EndedHolding, address, Some(holder));
                }
            }
        }
    }

    /// The child of a fork has a copy of each lock that its parent holds, but for those in shared
    /// memory.
    pub(crate) fn leave_shared_locks_to_parent(&mut self) {
        let mut shared = Vec::new();
        if !self.log.holds().is_empty() {
            report::unobserved(|| shared = modules::shared_memory().unwrap_or_default());
        }
        let is_shared = |hold: &Held| {
            shared
                .iter()
                .any(|bytes| bytes.contains(&hold.site.address))
        };
        while let Some(index) = self.log.holds().position(is_shared) {
            self.give_up(index);
        }
    }

    #[inline(always)]
    pub(crate) fn drop_disowned_locks(&mut self) {
        let disownings = DISOWNINGS.load(Ordering::Acquire);
        if disownings != self.locks.disownings {
            self.locks.disownings = disownings;
            self.check_holds();
        }
    }

    #[cold]
    fn check_holds(&mut self) {
        let number = self.identity.number;
        let is_lost = |hold: &Held| {
            !Object::existing(hold.site.address)
                .is_some_and(|object| object.facts.backs(hold, number))
        };
        while let Some(index) = self.log.holds().position(is_lost) {
            if let Some(hold) = self.log.unlocked(index) {
                self.record_op(Op::Disown, hold.site.address);
            }
        }
    }
}
