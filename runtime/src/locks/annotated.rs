//! Locks that the program implements itself, and describes with annotations.
//!
//! Such a lock is known by the [`annotation_key`] of its address, where the atomic or the C library's
//! lock that it is made of may lie too. Nothing but the annotations keeps it to its rules, so more
//! of its misuses can be seen.

use racewarden_engine::LockMode;
use racewarden_engine::lock_order::Precedence;
use racewarden_report::raw::Misuse;

use super::{Held, Holder, LockFacts, Rules, Taking};
use crate::report;
use crate::shadow::{Object, annotation_key};
use crate::stacks::Site;
use crate::thread::Thread;
use crate::watch::Wait;

/// What the annotations have said of a lock's lifetime.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Storage {
    #[default]
    Unknown,
    /// It may be used before its constructor and after its destructor.
    Static,
    /// Said of a destruction, this makes it count only if it was said of the lock before.
    Dynamic,
}

fn facts_of(key: usize) -> LockFacts {
    Object::existing(key).map_or_else(LockFacts::default, |object| object.facts)
}

impl Thread {
    pub(crate) fn creates_annotated(&mut self, site: Site, address: usize, storage: Storage) {
        if storage != Storage::Static {
            self.end_annotated(site, address);
        }
        self.declares_storage(address, storage);
    }

    pub(crate) fn declares_storage(&mut self, address: usize, storage: Storage) {
        if storage != Storage::Unknown {
            (Object::lock(annotation_key(address), &mut self.shadow).facts).storage = storage;
        }
    }

    pub(crate) fn destroys_annotated(&mut self, site: Site, address: usize, storage: Storage) {
        let key = annotation_key(address);
        match (storage, facts_of(key).storage) {
            (Storage::Static, _) | (_, Storage::Static) | (Storage::Dynamic, Storage::Unknown) => {}
            _ => {
                self.destroying(site, key);
                self.end_annotated(site, address);
            }
        }
    }

    fn end_annotated(&mut self, site: Site, address: usize) {
        Object::reset(annotation_key(address), &mut self.shadow);
        self.write(site, address, 1);
    }

    /// From here on, a call that blocks is waiting for this lock, or for none.
    pub(crate) fn awaits_annotated(&mut self, lock: Option<(usize, LockMode)>) {
        self.locks.awaited = lock;
    }

    /// What a call that blocks on `wait` is really waiting for. A lock within the lock is no less
    /// real, and is held only for a moment.
    pub(crate) fn true_wait(&self, wait: Wait) -> Wait {
        match (wait, self.locks.awaited) {
            (Wait::Futex(_) | Wait::Semaphore(_) | Wait::Condition { .. }, Some((lock, mode))) => {
                let address = annotation_key(lock);
                Wait::Lock { address, mode }
            }
            _ => wait,
        }
    }

    /// `waits` tells whether the attempt would have waited for good.
    pub(crate) fn locked_annotated(
        &mut self,
        site: Site,
        address: usize,
        mode: LockMode,
        waits: bool,
    ) {
        let key = annotation_key(address);
        let facts = facts_of(key);
        if let Some(writer) = facts.writer()
            && (mode == LockMode::Shared || { writer.thread } != self.identity.number)
        {
            self.misuses_annotated(site, key, Misuse::LockWriteLocked, facts);
        }
        let how = Taking {
            mode,
            waits,
            // Its readers may queue behind a writer, but only a cycle that is sure is reported.
            precedence: Precedence::Readers,
            rules: Rules::Annotated,
        };
        self.locked(site, key, how);
        self.uses_bytes(site, address, 1);
    }

    /// How many times over the thread holds the lock.
    pub(crate) fn annotated_levels(&mut self, address: usize) -> usize {
        self.drop_disowned_locks();
        let is_it = |hold: &&Held| hold.site.address == annotation_key(address);
        self.log.holds().iter().filter(is_it).count()
    }

    pub(crate) fn unlocking_annotated(&mut self, site: Site, address: usize, mode: LockMode) {
        let key = annotation_key(address);
        self.uses_bytes(site, address, 1);
        let (is_own, facts) = (self.holds_lock(key), facts_of(key));
        let misuse = match (mode, facts.writer()) {
            (LockMode::Shared, Some(_)) => Some(Misuse::WrongUnlockMode),
            // A read lock has no owner: any thread may give it up.
            (LockMode::Shared, None) => None,
            (LockMode::Exclusive, Some(_)) => (!is_own).then_some(Misuse::UnlockOtherThreads),
            (LockMode::Exclusive, None) if facts.is_held() => Some(Misuse::WrongUnlockMode),
            (LockMode::Exclusive, None) => Some(Misuse::UnlockNotHeld),
        };
        if let Some(misuse) = misuse {
            self.misuses_annotated(site, key, misuse, facts);
        }
        if is_own {
            self.unlocking(site, key, || true);
        } else {
            self.take_from_holder(key, mode);
        }
    }

    /// After one misuse the lock's holders are in doubt, so no second is reported.
    #[cold]
    fn misuses_annotated(&mut self, site: Site, key: usize, misuse: Misuse, facts: LockFacts) {
        if !facts.is_broken {
            Object::lock(key, &mut self.shadow).facts.is_broken = true;
            report::misuse(self, Some(site), misuse, key, facts.holder());
        }
    }

    /// The program says that the thread holds no lock here.
    pub(crate) fn should_hold_nothing(&mut self, site: Site) {
        self.finish_rust_call();
        self.drop_disowned_locks();
        let holds: Vec<Held> = self.log.holds().iter().copied().collect();
        for hold in holds {
            let holder = Holder {
                thread: self.identity.number,
                stack: hold.site.stack,
            };
            let (misuse, address) = (Misuse::HeldWhereForbidden, hold.site.address);
            report::misuse(self, Some(site), misuse, address, Some(holder));
        }
    }
}
