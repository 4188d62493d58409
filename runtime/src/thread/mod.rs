//! A thread of the checked program, and what the runtime does on its behalf.

mod access;
mod atomic;
mod end;
mod fiber;
mod life;
mod loan;
mod miss;
mod registry;
mod start;
mod sync;
mod unaligned;

use std::ffi::c_int;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{Ordering, compiler_fence};

use racewarden_engine::{Stamp, ThreadClocks};

pub(crate) use atomic::Orders;
pub(crate) use end::{detached, forked, joined, report_leaks};
pub(crate) use fiber::{Fiber, has_fibers};
pub(crate) use life::has_had_company;
pub(crate) use loan::{is_borrowed, lend, take_back};
pub(crate) use miss::missed;
pub(crate) use registry::{Identity, REGISTRY};
pub(crate) use start::{Launch, adopt_main, find_own_state, notifications};
pub(crate) use sync::Step;
pub(crate) use unaligned::{read_write, unaligned};

use crate::arch::tls;
use crate::history::Log;
use crate::locks::ThreadLocks;
use crate::stacks::{CallStack, DepotCache, Site, StackId};
use crate::{heap, options, report, shadow, signals};

/// A thread's state. It outlives the thread, until that has been joined or is known to be gone, so
/// even the last destructor of a thread-local is checked.
#[repr(C, align(64))]
pub(crate) struct Thread {
    pub calls: CallStack,
    pub log: Log,
    pub clocks: ThreadClocks,
    /// The runtime is running on this thread, outside its leaf hooks. A thread that has yet to
    /// start is busy too.
    busy: bool,
    /// The thread holds the runtime's locks for a fork.
    forking: bool,
    /// How many regions are open whose accesses go unchecked.
    pub ignoring: u32,
    /// How many are open whose synchronisation orders nothing.
    pub ignoring_sync: u32,
    /// The signal whose handler has interrupted the thread at an arbitrary point, or 0.
    pub handling: c_int,
    /// The stamp of the last allocation that counts as a write.
    pub last_allocation: Stamp,
    pub shadow: shadow::Local,
    pub heap: heap::Cache,
    pub locks: ThreadLocks,
    /// How many notices of a wait it has posted.
    pub notices: u64,
    pub depot: DepotCache,
    pub identity: Arc<Identity>,
    /// Where the outermost of the open regions began.
    pub ignoring_since: usize,
    /// `tls::cleanup` of a fiber that is not running.
    suspended_cleanup: usize,
    pub deferred: signals::Deferred,
}

impl Thread {
    fn new(
        clocks: ThreadClocks,
        locks: ThreadLocks,
        identity: Arc<Identity>,
        history: Arc<crate::history::History>,
    ) -> Box<Self> {
        // The leaf functions know nothing of locksets or recording.
        let serves_leaves = locks.unlocked.is_none() && !crate::record::is_on();
        Box::new(Self {
            calls: CallStack::default(),
            log: Log::new(history, options::get().history, serves_leaves),
            clocks,
            busy: true,
            forking: false,
            ignoring: 0,
            ignoring_sync: 0,
            ignoring_since: 0,
            handling: 0,
            last_allocation: Stamp::ORIGIN,
            shadow: shadow::Local::default(),
            heap: heap::Cache::default(),
            locks,
            notices: 0,
            depot: DepotCache::default(),
            identity,
            suspended_cleanup: 0,
            deferred: Default::default(),
        })
    }

    /// The calling thread, if the runtime has met it.
    ///
    /// # Safety
    ///
    /// The reference is dropped before the program runs again. Only a signal handler can then make
    /// a second one; the leaf hooks are written to bear that, and all else checks `busy`.
    #[inline(always)]
    pub(crate) unsafe fn current<'a>() -> Option<&'a mut Self> {
        // SAFETY: the word is null, or this thread's state, which lives as long as the thread.
        unsafe { (tls::thread::get() as *mut Self).as_mut() }
    }

    /// Makes the calling thread busy, unless it is already or can have no state.
    ///
    /// # Safety
    ///
    /// The program does not run until [`resume`](Self::resume) has been called.
    #[inline(always)]
    unsafe fn enter<'a>() -> Option<&'a mut Self> {
        // SAFETY: the caller's promise, and `busy` is checked first.
        let thread = match unsafe { Self::current() } {
            Some(thread) => thread,
            None => start::adopt()?,
        };
        if thread.busy {
            std::hint::cold_path();
            return None;
        }
        thread.busy = true;
        compiler_fence(Ordering::SeqCst);
        Some(thread)
    }

    /// Stops being busy, and runs the handlers of the signals that came meanwhile.
    #[inline(always)]
    fn resume(&mut self) {
        compiler_fence(Ordering::SeqCst);
        self.busy = false;
        compiler_fence(Ordering::SeqCst);
        if tls::deferred::get() != 0 {
            signals::deliver_deferred();
        }
    }

    /// Runs a `task` that calls nothing, for a leaf hook. If this gives false, the hook goes on to
    /// [`with`](Self::with), which delivers any signal that came meanwhile.
    #[inline(always)]
    fn try_briefly(&mut self, task: impl FnOnce(&mut Self) -> bool) -> bool {
        if self.busy {
            return false;
        }
        self.busy = true;
        compiler_fence(Ordering::SeqCst);
        let is_done = task(self);
        compiler_fence(Ordering::SeqCst);
        self.busy = false;
        compiler_fence(Ordering::SeqCst);
        is_done && tls::deferred::get() == 0
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.busy
    }

    /// The thread will not run the program again.
    pub(crate) fn stay_busy(&mut self) {
        self.busy = true;
    }

    /// The handler of a fault inside the runtime has jumped out of it.
    pub(crate) fn abandon_task() {
        // SAFETY: the task that had the state will never go on.
        if let Some(thread) = unsafe { Self::current() } {
            thread.resume();
        }
    }

    /// Makes `state` the calling thread's, and runs `task` before any signal handler.
    ///
    /// # Safety
    ///
    /// No other thread runs with the state.
    unsafe fn take_over(mut state: NonNull<Self>, task: impl FnOnce(&mut Self)) {
        tls::thread::set(state.as_ptr() as usize);
        // SAFETY: the caller's promise.
        let thread = unsafe { state.as_mut() };
        thread.busy = true;
        compiler_fence(Ordering::SeqCst);
        thread.after_release();
        task(thread);
        thread.resume();
    }

    /// Runs `task` with the state to itself. `None` if the runtime has called into the C library
    /// or a fault has interrupted it.
    #[inline(always)]
    pub(crate) fn try_with<R>(task: impl FnOnce(&mut Self) -> R) -> Option<R> {
        // SAFETY: no task runs the program.
        let thread = unsafe { Self::enter() }?;
        let result = task(thread);
        thread.resume();
        Some(result)
    }

    /// Like [`try_with`](Self::try_with), for something that the program does. If that goes
    /// unchecked, the report says so.
    #[inline(always)]
    pub(crate) fn with<R>(task: impl FnOnce(&mut Self) -> R) -> Option<R> {
        let result = Self::try_with(task);
        if result.is_none() {
            report::note_unchecked_handler();
        }
        result
    }

    /// Runs `prepare`, and stays busy until [`finish_forking`](Self::finish_forking). A fork from
    /// the handler of a fault inside the runtime gets neither.
    pub(crate) fn start_forking(prepare: impl FnOnce()) {
        // SAFETY: `prepare` does not run the program, and `busy` is checked first.
        if let Some(thread) = unsafe { Self::current() }.filter(|thread| !thread.busy) {
            (thread.busy, thread.forking) = (true, true);
            compiler_fence(Ordering::SeqCst);
            prepare();
        }
    }

    pub(crate) fn finish_forking(task: impl FnOnce(&mut Self)) {
        // SAFETY: a thread that is forking has been busy since it last left the runtime.
        if let Some(thread) = unsafe { Self::current() }.filter(|thread| thread.forking) {
            task(thread);
            thread.forking = false;
            thread.resume();
        }
    }

    /// The stack at `site`, kept for good.
    #[inline(always)]
    pub(crate) fn stack_id(&mut self, site: Site) -> StackId {
        self.calls.intern(site, &mut self.depot)
    }

    /// The clocks of the lockset analysis, if that is on.
    #[inline(always)]
    pub(crate) fn unlocked_clocks(&mut self) -> Option<&mut ThreadClocks> {
        self.locks
            .unlocked
            .as_mut()
            .map(|unlocked| &mut unlocked.clocks)
    }

    /// Follows anything that may have raised the epoch.
    #[inline(always)]
    pub(crate) fn after_release(&mut self) {
        if self.clocks.is_out_of_epochs() {
            self.rename();
        }
        tls::hit_pattern::set(shadow::hit::pattern(self.clocks.stamp()) as usize);
        self.log.context_changed();
    }
}

/// Makes the calling thread one of the runtime's own for good: always busy, and on no list.
pub(crate) fn stand_aside() {
    let identity = Identity {
        number: 0,
        origin: None,
        board: Default::default(),
    };
    let locks = ThreadLocks::new(Stamp::ORIGIN, None);
    let state = Thread::new(
        ThreadClocks::new(Stamp::ORIGIN),
        locks,
        Arc::new(identity),
        Arc::default(),
    );
    tls::thread::set(Box::into_raw(state) as usize);
}
