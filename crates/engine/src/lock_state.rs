//! Who holds a lock, and which uses of it are misuses (POSIX `pthread_mutex_lock`,
//! `pthread_mutex_destroy` and `pthread_cond_wait`).
//!
//! A lock can be given up where the detector does not see it, as in another process. The lock then
//! believes its newest holder, and the holds that other threads still list are *revoked*.

use crate::held_locks::{HeldLock, LockId};
use crate::lock::LockMode;
use crate::lock_order::Precedence;

/// Where a lock lies, and where it was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub struct LockSite<S> {
    pub address: usize,
    pub stack: S,
}

/// A lock in a thread's list.
pub type Held<S> = HeldLock<LockSite<S>>;

/// What a lock allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LockKind {
    /// Its holder must unlock it.
    #[default]
    Posix,
    /// Its holder may end, and then comes before the next.
    Robust,
    /// Its guard may be forgotten or sent to another thread, and it is never recursive. It orders
    /// nothing itself, since it is made of atomic operations that do.
    Rust,
    /// The program implements it, and its holder may end.
    Annotated,
    /// It is known from a trace, which may leave out a wait on a monitor. Exclusive holds can then
    /// overlap without revoking each other. Only a thread's outermost acquisition orders anything.
    Traced,
}

/// How a lock is taken.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct LockRequest {
    pub mode: LockMode,
    /// Whether the call would have waited without a time limit.
    pub waits: bool,
    pub precedence: Precedence,
    pub kind: LockKind,
}

/// What annotations have said of a lock's lifetime.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Storage {
    /// Nothing.
    #[default]
    Unknown,
    /// It may be used before its constructor and after its destructor.
    Static,
    /// A destruction that says this counts only if it was said of the lock before.
    Dynamic,
}

/// The number of a thread that took a lock or waits on a condition, and its stack at the time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Holder<S> {
    pub thread: u64,
    pub stack: S,
}

/// A way to misuse a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MisuseKind {
    /// Unlocking a lock that no thread holds.
    UnlockNotHeld,
    /// Unlocking a lock that another thread holds.
    UnlockOtherThreads,
    /// A read unlock of a write lock, or the reverse.
    WrongUnlockMode,
    /// Destroying a lock that is held.
    DestroyHeld,
    /// Freeing the memory of a lock that is held.
    FreeHeld,
    /// Waiting on a condition without holding the mutex.
    WaitWithoutMutex,
    /// Waiting on a condition on which another thread waits with a different mutex.
    WaitWithTwoMutexes,
    /// Ending a thread that holds a lock.
    EndedHolding,
    /// Announcing that a lock was taken while a writer excludes that.
    LockWriteLocked,
    /// Holding a lock where the program asserts that none is held.
    HeldWhereForbidden,
}

/// A misuse, and the hold or wait that it went against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Misuse<S> {
    pub kind: MisuseKind,
    pub holder: Option<Holder<S>>,
}

impl<S> Misuse<S> {
    /// A thread waits on a condition with a mutex that it does not hold.
    pub fn wait_without_mutex() -> Self {
        Self {
            kind: MisuseKind::WaitWithoutMutex,
            holder: None,
        }
    }
}

/// What is known of one lock, besides its clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LockState<S> {
    /// 0 if it has never been locked.
    id: u64,
    /// The writer, or the first of the present readers. A [`Holder`] here would add padding.
    thread: u64,
    stack: S,
    /// How many holds there are.
    count: u32,
    is_shared: bool,
    kind: LockKind,
    may_be_in_graph: bool,
    storage: Storage,
    /// A misuse of it has been reported.
    is_broken: bool,
}

impl<S: Copy> LockState<S> {
    /// Its id, which is 0 while it [`is_new`](Self::is_new).
    #[inline]
    pub fn id(&self) -> LockId {
        LockId(self.id)
    }

    /// Its id, which `new_id` supplies the first time. That must not be 0.
    #[inline(always)]
    pub fn id_or_insert_with(&mut self, new_id: impl FnOnce() -> LockId) -> LockId {
        if self.is_new() {
            self.id = new_id().0;
        }
        self.id()
    }

    /// Whether it has no id yet.
    #[inline]
    pub fn is_new(&self) -> bool {
        self.id == 0
    }

    /// The kind of its latest request.
    #[inline]
    pub fn kind(&self) -> LockKind {
        self.kind
    }

    /// Whether any thread holds it.
    #[inline]
    pub fn is_held(&self) -> bool {
        self.count != 0
    }

    /// The writer, or the first of the present readers. For a traced lock, whoever took it last.
    pub fn holder(&self) -> Option<Holder<S>> {
        self.is_held().then_some(Holder {
            thread: self.thread,
            stack: self.stack,
        })
    }

    fn writer(&self) -> Option<Holder<S>> {
        self.holder().filter(|_| !self.is_shared)
    }

    /// Whether a thread's list or the lock-order graph must be told when the lock ends.
    #[inline]
    pub(crate) fn is_known_elsewhere(&self) -> bool {
        self.is_held() || self.may_be_in_graph
    }

    /// Whether `thread` can be right to list `held`. If not, that hold has been revoked.
    pub fn backs(&self, held: &Held<S>, thread: u64) -> bool {
        let is_own = match self.is_shared {
            true => held.mode == LockMode::Shared || self.kind == LockKind::Rust,
            false => held.mode == LockMode::Exclusive && self.thread == thread,
        };
        self.id() == held.lock && self.is_held() && is_own
    }

    /// Whether only readers hold it.
    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        self.is_shared
    }

    /// From here on the present holds are only counted, as readers' are.
    pub(crate) fn share(&mut self) {
        self.is_shared = true;
    }

    /// Counts a new hold, and tells whether that revokes the earlier ones.
    #[inline(always)]
    pub(crate) fn add_hold(&mut self, holder: Holder<S>, request: LockRequest) -> bool {
        let (is_shared, was_held) = (request.mode == LockMode::Shared, self.is_held());
        self.kind = request.kind;
        let mut count = 1;
        if was_held {
            let reenters = request.kind != LockKind::Rust && self.thread == holder.thread;
            if request.kind == LockKind::Traced {
                count = self.count.saturating_add(1);
            } else if self.is_shared == is_shared && (is_shared || reenters) {
                self.count = self.count.saturating_add(1);
                return false;
            }
        }
        (self.thread, self.stack) = (holder.thread, holder.stack);
        (self.count, self.is_shared) = (count, is_shared);
        was_held && count == 1
    }

    #[inline(always)]
    pub(crate) fn remove_hold(&mut self, may_be_in_graph: bool) {
        self.count = self.count.saturating_sub(1);
        self.may_be_in_graph |= may_be_in_graph;
    }

    /// Ends one hold without its thread's knowledge, and tells whether there was one.
    pub fn revoke_one(&mut self) -> bool {
        let was_held = self.is_held();
        self.remove_hold(was_held);
        was_held
    }

    fn misuse(&self, kind: MisuseKind) -> Misuse<S> {
        let holder = self.holder();
        Misuse { kind, holder }
    }

    /// A thread that does not hold the lock is about to unlock it.
    pub fn check_foreign_unlock(&self) -> Misuse<S> {
        self.misuse(match self.is_held() {
            true => MisuseKind::UnlockOtherThreads,
            false => MisuseKind::UnlockNotHeld,
        })
    }

    /// The lock is about to be destroyed.
    pub fn check_destroy(&self) -> Option<Misuse<S>> {
        (self.is_held()).then(|| self.misuse(MisuseKind::DestroyHeld))
    }

    /// The lock's memory has been freed.
    pub fn check_free(&self) -> Option<Misuse<S>> {
        (self.is_held() && self.kind != LockKind::Rust).then(|| self.misuse(MisuseKind::FreeHeld))
    }

    /// An annotation says that `thread` has taken the lock. Nothing but annotations keep such a lock
    /// to its rules, so more of its misuses can be seen.
    pub fn check_annotated_lock(&mut self, thread: u64, mode: LockMode) -> Option<Misuse<S>> {
        self.writer()
            .filter(|writer| mode == LockMode::Shared || writer.thread != thread)?;
        self.first_misuse(MisuseKind::LockWriteLocked)
    }

    /// An annotation says that a thread is about to unlock. `is_own` says that it lists the lock.
    pub fn check_annotated_unlock(&mut self, mode: LockMode, is_own: bool) -> Option<Misuse<S>> {
        self.first_misuse(match (mode, self.writer()) {
            (LockMode::Shared, Some(_)) => MisuseKind::WrongUnlockMode,
            // A read lock has no owner: any thread may give it up.
            (LockMode::Shared, None) => return None,
            (LockMode::Exclusive, Some(_)) if is_own => return None,
            (LockMode::Exclusive, None) if self.is_held() => MisuseKind::WrongUnlockMode,
            (LockMode::Exclusive, _) => self.check_foreign_unlock().kind,
        })
    }

    /// After one misuse an annotated lock's holders are in doubt, so no second is reported.
    fn first_misuse(&mut self, kind: MisuseKind) -> Option<Misuse<S>> {
        (!std::mem::replace(&mut self.is_broken, true)).then(|| self.misuse(kind))
    }

    /// An annotation says how long the lock lives.
    pub fn declare_storage(&mut self, storage: Storage) {
        if storage != Storage::Unknown {
            self.storage = storage;
        }
    }

    /// Whether an annotated destruction that names `storage` ends the lock.
    pub fn is_destroyed_by(&self, storage: Storage) -> bool {
        !matches!(
            (storage, self.storage),
            (Storage::Static, _) | (_, Storage::Static) | (Storage::Dynamic, Storage::Unknown)
        )
    }
}
