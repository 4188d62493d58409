//! The parts of a thread's state.
//!
//! Leaf hooks and signal handlers can run at any moment, so they reach only [`Fast`], which is all
//! cells. The layer above hands out `&mut` [`Thread`], and only once it has tested and set
//! [`Fast::in_runtime`].

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::Range;
use std::ptr::NonNull;

use racewarden_engine::lockset::LockSet;
use racewarden_engine::time::{Epoch, Timestamp};
use racewarden_engine::{Conflicts, ThreadState};
use racewarden_store::heap::HeapCache;
use racewarden_store::history::{Context, HistoryWriter, LoggedLock};
use racewarden_store::stacks::{CallStack, DepotCache, Site, StackId};
use racewarden_store::sync::Spares;
use racewarden_store::{shadow, trace};
use racewarden_sys::arch::tls;
use racewarden_sys::pending::Pending;
use racewarden_sys::{options, rank};

use crate::problem::{LockSite, Problem, Race};
use crate::recent::Recent;
use crate::tables::{LOCKSET_POOL, LocksetRecord, OBJECT_POOL, Object};

/// The number by which reports know a thread. No other thread ever has it.
pub type ThreadNumber = u64;

/// What the leaf hooks use.
#[repr(C, align(64))]
pub struct Fast {
    /// The runtime is running on this thread, outside the steps that use nothing but this. That is
    /// also so for a thread that has yet to start, and for a fiber that is not running.
    pub in_runtime: Cell<bool>,
    /// A copy of the thread's epoch.
    pub(crate) epoch: Cell<Epoch>,
    pub(crate) calls: CallStack,
    pub(crate) history: HistoryWriter,
    pub number: ThreadNumber,
}

impl Fast {
    /// The calling thread's, if the runtime has met it.
    #[inline(always)]
    pub fn current() -> Option<&'static Self> {
        // SAFETY: the word is null or was set by `make_current`, and `Thread::free` is promised that
        // no thread has it there.
        unsafe { (tls::fast::get() as *const Self).as_ref() }
    }

    /// Makes this the calling thread's. With `None` it has none, and its hooks check nothing.
    pub fn make_current(this: Option<&'static Self>) {
        tls::fast::set(this.map_or(0, |this| std::ptr::from_ref(this) as usize));
        shadow::set_current_epoch(this.map(|this| this.epoch.get()));
    }

    /// The live calls, to read.
    #[inline(always)]
    pub fn calls(&self) -> &CallStack {
        &self.calls
    }

    /// The live calls, to change.
    #[inline(always)]
    pub fn changing_calls(&self) -> &CallStack {
        self.history.context_changed();
        &self.calls
    }
}

/// What a thread keeps so that it seldom needs a global lock.
pub(crate) struct Caches {
    pub shadow: shadow::Local,
    pub objects: Spares<Object, { rank::SYNC_POOL }>,
    pub lockset_records: Spares<LocksetRecord, { rank::LOCKSET_POOL }>,
    /// Its recent sets of locks, by the digest of their holds. Empty while that analysis is off.
    pub locksets: Vec<(u64, LockSet<LockSite>)>,
    /// Lock ids that it may give out.
    pub lock_ids: Range<u64>,
    pub depot: DepotCache,
    pub recent: Recent,
    /// For how many more of its allocations it expects a reference count, having lately made an object.
    pub expected_objects: u8,
}

impl Default for Caches {
    fn default() -> Self {
        Self {
            shadow: shadow::Local::default(),
            objects: Spares::new(&OBJECT_POOL),
            lockset_records: Spares::new(&LOCKSET_POOL),
            locksets: Vec::new(),
            lock_ids: 0..0,
            depot: DepotCache::default(),
            recent: Recent::default(),
            expected_objects: 0,
        }
    }
}

/// The regions in which a thread's accesses go unchecked. The engine counts those in which its
/// synchronisation does.
#[derive(Default)]
pub(crate) struct Ignores {
    pub depth: u32,
    /// Where the outermost region of either kind began.
    pub since: usize,
}

/// A thread's state. It outlives the thread, until that has been joined or is known to be gone, so
/// even the last destructor of a thread-local is checked.
#[repr(C)]
pub struct Thread {
    /// It is leaked from a box, which `free` takes back.
    fast: NonNull<Fast>,
    pub(crate) ignores: Ignores,
    pub(crate) state: ThreadState<StackId>,
    pub(crate) caches: Caches,
    pub(crate) heap: HeapCache,
    /// The epoch of the last allocation that counts as a write.
    pub(crate) last_allocation: Epoch,
    /// The count of revoked holds when the thread last checked its own.
    pub(crate) revocations: u64,
    /// What the access being checked has run into: one conflict of each kind, and all its races.
    pub(crate) conflicts: Conflicts,
    pub(crate) races: Vec<Race>,
    problems: VecDeque<Problem>,
}

impl Thread {
    pub(crate) fn new(state: ThreadState<StackId>) -> Self {
        // The fast path knows nothing of locksets or recording.
        let fast_path_enabled = state.lockset_clocks().is_none() && !trace::is_on();
        let fast = Fast {
            in_runtime: Cell::new(true),
            epoch: Cell::new(state.epoch()),
            calls: CallStack::default(),
            history: HistoryWriter::new(options::get().history, fast_path_enabled),
            number: state.number(),
        };
        Self {
            fast: NonNull::from(Box::leak(Box::new(fast))),
            ignores: Ignores::default(),
            state,
            caches: Caches::default(),
            heap: HeapCache::default(),
            last_allocation: Epoch::ORIGIN,
            revocations: 0,
            conflicts: Conflicts::new(),
            races: Vec::new(),
            problems: VecDeque::new(),
        }
    }

    /// Frees the state, and closes its history.
    ///
    /// # Safety
    ///
    /// No running thread has its `Fast` as the current one, and no reference to that is used again.
    pub(crate) unsafe fn free(self) {
        // SAFETY: it came from a box, and the caller promises that this is its last use.
        unsafe { Box::from_raw(self.fast.as_ptr()) }.history.close();
    }

    #[inline(always)]
    pub fn fast(&self) -> &'static Fast {
        // SAFETY: only `free` frees it, and its caller promises that no reference is left.
        unsafe { self.fast.as_ref() }
    }

    /// The thread's clocks and held locks.
    #[inline(always)]
    pub fn state(&self) -> &ThreadState<StackId> {
        &self.state
    }

    #[inline(always)]
    pub fn number(&self) -> ThreadNumber {
        self.state.number()
    }

    pub fn recent(&self) -> &Recent {
        &self.caches.recent
    }

    /// The stack at `site`, kept for good.
    #[inline(always)]
    pub fn stack_id(&mut self, site: Site) -> StackId {
        self.caches.depot.intern(self.fast().calls(), site)
    }

    #[cold]
    pub(crate) fn queue(&mut self, problem: Problem) {
        self.problems.push_back(problem);
        Pending::Problems.set();
    }

    /// Takes the oldest queued problem.
    pub fn next_problem(&mut self) -> Option<Problem> {
        self.problems.pop_front()
    }
}

/// What the history needs to know of a thread to log an access.
#[derive(Clone, Copy)]
pub(crate) struct AccessContext<'a>(pub &'a Fast, pub &'a ThreadState<StackId>);

impl Context for AccessContext<'_> {
    fn timestamp(self) -> Timestamp {
        self.1.epoch().timestamp()
    }

    #[inline(always)]
    fn calls(&self) -> &CallStack {
        &self.0.calls
    }

    fn locks(self) -> Vec<LoggedLock> {
        self.1.held().iter().map(LoggedLock::from).collect()
    }
}
