//! A thread's start and end.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};

use racewarden_engine::{Stamp, ThreadClocks};
use racewarden_report::raw::ThreadNumber;

use super::Thread;
use super::registry::{Identity, REGISTRY, Registry};
use crate::arch::tls;
use crate::locks::{self, ThreadLocks};
use crate::record::Op;
use crate::stacks::Site;
use crate::sys::latch::Backoff;
use crate::{explore, heap, report, shadow, signals, watch};

/// Set once the main thread has its state. Until then the loader may still reset thread-locals.
static STARTED: AtomicBool = AtomicBool::new(false);

static HAS_HAD_COMPANY: AtomicBool = AtomicBool::new(false);

/// Whether the process has ever had a second thread.
pub(crate) fn has_had_company() -> bool {
    HAS_HAD_COMPANY.load(Ordering::Relaxed)
}

/// Asking the C library for a notification, as by setting a timer, is a release to this address.
/// A thread that the library starts to deliver one acquires it.
pub(crate) fn notifications() -> usize {
    static NOTIFICATIONS: AtomicU64 = AtomicU64::new(0);
    NOTIFICATIONS.as_ptr() as usize
}

/// The key whose destructor tells of a thread's end.
static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

/// How often glibc goes through the keys' destructors: `PTHREAD_DESTRUCTOR_ITERATIONS`.
const DESTRUCTOR_ROUNDS: usize = 4;

/// A thread that has not been retired.
pub(super) struct Life {
    /// Leaked from a box. The thread has sole use of it while it runs.
    state: NonNull<Thread>,
    handle: Option<libc::pthread_t>,
    /// Where its creator wants the handle, or null.
    handle_slot: *mut libc::pthread_t,
    pub stack: Range<usize>,
    signal_stack: Range<usize>,
    has_arrived: bool,
    detached: bool,
    /// The kernel's id for it, once it is exiting.
    exiting: Option<c_int>,
    identity: Arc<Identity>,
}

// SAFETY: the state is only touched through here once its thread runs no more.
unsafe impl Send for Life {}

impl Registry {
    fn add_life(
        &mut self,
        thread: Box<Thread>,
        detached: bool,
        handle_slot: *mut libc::pthread_t,
    ) -> NonNull<Thread> {
        let (number, identity) = (thread.identity.number, Arc::clone(&thread.identity));
        let state = NonNull::from(Box::leak(thread));
        let life = Life {
            state,
            handle: None,
            handle_slot,
            stack: 0..0,
            signal_stack: 0..0,
            has_arrived: false,
            detached,
            exiting: None,
            identity,
        };
        self.lives.insert(number, life);
        if number != 0 {
            HAS_HAD_COMPANY.store(true, Ordering::Relaxed);
        }
        state
    }

    /// The threads that have not ended, in order of their numbers.
    pub(crate) fn running(&self) -> impl Iterator<Item = &Identity> {
        self.lives
            .values()
            .filter(|life| life.exiting.is_none())
            .map(|life| &*life.identity)
    }

    /// Both the creator and the new thread call this, as either may be first to use the handle.
    fn set_handle(&mut self, number: ThreadNumber, handle: libc::pthread_t) {
        if let Some(life) = self
            .lives
            .get_mut(&number)
            .filter(|life| life.handle.is_none())
        {
            // SAFETY: the creator has not returned and the thread has not begun its routine, so
            // the program still lends the slot.
            if let Some(slot) = unsafe { life.handle_slot.as_mut() } {
                *slot = handle;
            }
            life.handle = Some(handle);
            self.handles.insert(handle, number);
        }
    }

    fn change_life(&mut self, number: ThreadNumber, change: impl FnOnce(&mut Life)) {
        if let Some(life) = self.lives.get_mut(&number) {
            let was_dying = life.detached && life.exiting.is_some();
            change(life);
            if !was_dying && life.detached && life.exiting.is_some() {
                self.dying.push(number);
            }
        }
    }

    /// Retires a thread, and gives `heir` the blocks that it freed last.
    ///
    /// # Safety
    ///
    /// The thread runs no more.
    pub(super) unsafe fn bury(
        &mut self,
        number: ThreadNumber,
        heir: &mut heap::Cache,
    ) -> Option<Box<Thread>> {
        let life = self.lives.remove(&number)?;
        if let Some(handle) = life
            .handle
            .filter(|&handle| self.number(handle) == Some(number))
        {
            self.handles.remove(&handle);
        }
        // SAFETY: the state came from a box, and its thread is done with it.
        let mut thread = unsafe { Box::from_raw(life.state.as_ptr()) };
        let idle = life.detached && self.has_left_nothing(&thread, &life.stack);
        self.retire(&mut thread, idle);
        self.signal_stacks.put(life.signal_stack);
        heir.inherit(&mut thread.heap);
        Some(thread)
    }

    /// Whether nothing remains of what an ended thread did after its last release, which no other
    /// thread can ever see. What it did to its stack, or to memory that is gone, does not count.
    fn has_left_nothing(&mut self, thread: &Thread, stack: &Range<usize>) -> bool {
        const MOST_BYTES: usize = 4096;
        let last = thread.clocks.stamp();
        let is_gone = |bytes: Range<usize>| {
            stack.contains(&bytes.start)
                || bytes.len() <= MOST_BYTES
                    && !shadow::words_of(bytes).any(|(word, _)| word.may_have(last))
        };
        let mut tail = || self.term(last)?.history.tail(last.epoch());
        thread.last_allocation != last
            && !thread.locks.is_analysed()
            && (thread.log.last_epoch() != last.epoch()
                || tail().is_some_and(|tail| tail.into_iter().all(is_gone)))
    }

    /// Retires the detached threads that the kernel has no more, and gives the strays among them.
    #[must_use]
    fn bury_detached(&mut self, heir: &mut heap::Cache) -> Vec<Stamp> {
        let mut strays = Vec::new();
        for number in std::mem::take(&mut self.dying) {
            if self
                .lives
                .get(&number)
                .and_then(|life| life.exiting)
                .is_some_and(is_running)
            {
                self.dying.push(number);
            } else {
                // SAFETY: the kernel does not know the thread.
                let ended = unsafe { self.bury(number, heir) };
                strays.extend(ended.and_then(|ended| ended.locks.as_stray()));
            }
        }
        strays
    }
}

pub(super) fn kernel_id() -> c_int {
    rustix::thread::gettid().as_raw_nonzero().get()
}

/// Has [`exiting`] called with `rounds`, which is not 0, when the calling thread ends.
fn call_at_exit(rounds: usize) {
    // SAFETY: the key exists, and its value is only ever a number.
    unsafe { libc::pthread_setspecific(EXIT_KEY.load(Ordering::Relaxed), rounds as *const c_void) };
}

fn is_running(kernel_id: c_int) -> bool {
    let id = rustix::process::Pid::from_raw(kernel_id);
    rustix::process::getpriority_process(id) != Err(rustix::io::Errno::SRCH)
}

/// The state of a thread or fiber that `creator` starts at `site`.
pub(super) fn spawn(
    creator: &mut Thread,
    site: Site,
    detached: bool,
    handle_slot: *mut libc::pthread_t,
) -> NonNull<Thread> {
    let stack = creator.stack_id(site);
    let origin = Some((creator.identity.number, stack));
    let mut registry = REGISTRY.lock();
    let strays = registry.bury_detached(&mut creator.heap);
    let start = registry.take_id(&mut creator.clocks);
    let locks = ThreadLocks::new(start, Some(&mut creator.locks));
    let thread = registry.enrol(creator.clocks.spawn(start), locks, origin);
    let number = thread.identity.number;
    let state = registry.add_life(thread, detached, handle_slot);
    drop(registry);
    creator.record_thread(Op::Fork, number, stack);
    locks::disown(&strays);
    creator.after_release();
    report::give_warnings();
    state
}

/// A thread that is about to be created.
#[derive(Clone, Copy)]
pub(crate) struct Launch {
    state: NonNull<Thread>,
    number: ThreadNumber,
}

impl Launch {
    /// # Safety
    ///
    /// `handle_slot` can be written until the creation returns or the thread's routine begins.
    pub(crate) unsafe fn new(
        creator: &mut Thread,
        site: Site,
        detached: bool,
        handle_slot: *mut libc::pthread_t,
    ) -> Self {
        watch::thread_started();
        Self::of(spawn(creator, site, detached, handle_slot))
    }

    fn of(state: NonNull<Thread>) -> Self {
        // SAFETY: the state's thread has not begun.
        let number = unsafe { state.as_ref() }.identity.number;
        Self { state, number }
    }

    /// Called by the creator.
    pub(crate) fn succeeded(self, handle: libc::pthread_t) {
        REGISTRY.lock().set_handle(self.number, handle);
    }

    /// # Safety
    ///
    /// No thread was created.
    pub(crate) unsafe fn failed(self, creator: &mut Thread) {
        // SAFETY: the thread never ran.
        unsafe { REGISTRY.lock().bury(self.number, &mut creator.heap) };
        watch::thread_ended();
    }

    /// # Safety
    ///
    /// Called by the new thread. A signal handler may have done so already.
    pub(crate) unsafe fn arrive(self) {
        // SAFETY: the caller's promise.
        unsafe { Thread::take_over(self.state, |thread| thread.settle_in(own_stack())) };
    }
}

/// Gives a signal handler its thread's state, if the signal came before the thread had taken it.
pub(crate) fn find_own_state() {
    super::take_back();
    if tls::thread::get() != 0 || super::is_borrowed() {
        return;
    }
    let mut launch = None;
    report::unobserved(|| {
        // Its creator may not know its handle yet.
        let (created, mut backoff) = (REGISTRY.lock().next_number, Backoff::default());
        let is_unnamed = |life: &Life| life.handle.is_none() && !life.handle_slot.is_null();
        while launch.is_none() {
            let registry = REGISTRY.lock();
            // SAFETY: `pthread_self` has no precondition.
            let number = registry.number(unsafe { libc::pthread_self() });
            let life = number.and_then(|number| registry.lives.get(&number));
            launch = life
                .filter(|life| !life.has_arrived)
                .map(|life| Launch::of(life.state));
            if !registry
                .lives
                .range(..created)
                .any(|(_, life)| is_unnamed(life))
            {
                break;
            }
            drop(registry);
            backoff.wait();
        }
        if let Some(launch) = launch {
            // SAFETY: the launch has this thread's handle.
            unsafe { launch.arrive() };
        }
    });
}

/// The calling thread's stack. glibc keeps the static thread-locals at its top.
fn own_stack() -> Range<usize> {
    let mut attributes = MaybeUninit::uninit();
    let (mut start, mut size) = (std::ptr::null_mut(), 0);
    // SAFETY: the attributes are read and destroyed only if the first call filled them in.
    unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) == 0 {
            libc::pthread_attr_getstack(attributes.as_ptr(), &mut start, &mut size);
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
        }
    }
    start as usize..start as usize + size
}

impl Thread {
    fn settle_in(&mut self, stack: Range<usize>) {
        let board = &self.identity.board;
        if board.kernel_id.swap(kernel_id(), Ordering::Relaxed) != 0 {
            return;
        }
        call_at_exit(DESTRUCTOR_ROUNDS);
        let mut registry = REGISTRY.lock();
        let signal_stack = registry.signal_stacks.take();
        // SAFETY: `pthread_self` has no precondition.
        registry.set_handle(self.identity.number, unsafe { libc::pthread_self() });
        registry.change_life(self.identity.number, |life| {
            (life.stack, life.signal_stack) = (stack.clone(), signal_stack.clone());
            life.has_arrived = true;
        });
        drop(registry);
        signals::stack::install(&signal_stack);
        shadow::forget(stack.clone(), &mut self.shadow);
        self.record_stack(stack);
        shadow::forget(signal_stack, &mut self.shadow);
    }

    fn come_after_all(&mut self, registry: &mut Registry) {
        self.record_op(Op::Outlive, 0);
        registry.ids.leave_only(&mut self.clocks);
        self.locks
            .change_clocks(|clocks| registry.ids.leave_only(clocks));
    }

    /// Takes a new id, as the old one has no epochs left.
    #[cold]
    pub(super) fn rename(&mut self) {
        let mut registry = REGISTRY.lock();
        let start = registry.take_id(&mut self.clocks);
        self.clocks.rename(start);
        self.locks.change_clocks(|clocks| clocks.rename(start));
        self.log
            .move_to(registry.start_term(start, self.identity.number));
    }
}

/// A thread that nothing is known to come before.
fn unannounced(detached: bool) -> Launch {
    let mut registry = REGISTRY.lock();
    let mut clocks = ThreadClocks::new(Stamp::ORIGIN);
    let start = registry.take_id(&mut clocks);
    clocks.rename(start);
    let thread = registry.enrol(clocks, ThreadLocks::new(start, None), None);
    watch::thread_started();
    Launch::of(registry.add_life(thread, detached, std::ptr::null_mut()))
}

/// Gives the main thread its state. `stack_top` lies above all its frames.
pub(crate) fn adopt_main(stack_top: usize) {
    let mut key = 0;
    // SAFETY: `key` is writable.
    if unsafe { libc::pthread_key_create(&mut key, Some(exiting)) } != 0 {
        report::fatal("cannot make a thread-specific key");
    }
    EXIT_KEY.store(key, Ordering::Relaxed);
    // Asking glibc would read /proc. The kernel maps nothing else this close below.
    let limit = rustix::process::getrlimit(rustix::process::Resource::Stack).current;
    let size = limit.unwrap_or(u64::MAX).min(1 << 30) as usize;
    let stack = stack_top.saturating_sub(size)..stack_top;
    // SAFETY: the state is new.
    unsafe { Thread::take_over(unannounced(false).state, |thread| thread.settle_in(stack)) };
    STARTED.store(true, Ordering::Release);
}

/// Gives state to a thread that did not come through an interceptor.
#[cold]
pub(super) fn adopt<'a>() -> Option<&'a mut Thread> {
    if !STARTED.load(Ordering::Acquire) || super::is_borrowed() {
        return None;
    }
    report::unobserved(|| {
        // A signal handler may have got here first.
        if tls::thread::get() == 0 {
            // SAFETY: the calling thread has no state.
            unsafe { unannounced(true).arrive() };
            Thread::try_with(|thread| {
                thread.acquire(notifications());
                let strays = REGISTRY.lock().bury_detached(&mut thread.heap);
                locks::disown(&strays);
            });
        }
    });
    // SAFETY: the caller treats the result as `current`'s.
    unsafe { Thread::current() }
}

/// The destructor of `EXIT_KEY`. It waits for the last round, so that the program's come first.
unsafe extern "C" fn exiting(rounds: *mut c_void) {
    if rounds as usize > 1 {
        return call_at_exit(rounds as usize - 1);
    }
    super::fiber::go_home();
    explore::changes();
    Thread::try_with(|thread| {
        thread.check_regions();
        thread.abandon_locks();
        REGISTRY.lock().change_life(thread.identity.number, |life| {
            life.exiting = Some(kernel_id())
        });
        if watch::thread_ended() {
            // The exit handlers will run on this thread, once every other has ended.
            thread.come_after_all(&mut REGISTRY.lock());
        }
    });
    if explore::is_on() {
        explore::thread_ends();
    }
}

/// Reports the threads that have ended and that nobody has joined or detached.
pub(crate) fn report_leaks() {
    let registry = REGISTRY.lock();
    let leaked = registry
        .lives
        .values()
        .filter(|life| !life.detached && life.exiting.is_some());
    let leaked: Vec<_> = leaked
        .filter_map(|life| Some((life.identity.number, life.identity.origin?.1)))
        .collect();
    let joins: Vec<_> = registry
        .running()
        .filter_map(|identity| identity.board.awaited_thread())
        .collect();
    drop(registry);
    for (number, started_at) in leaked
        .into_iter()
        .filter(|(number, _)| !joins.contains(number))
    {
        report::thread_leak(number, started_at);
    }
}

/// # Safety
///
/// A join of the thread has succeeded.
pub(crate) unsafe fn joined(joiner: &mut Thread, number: ThreadNumber) {
    let mut registry = REGISTRY.lock();
    if registry.lives.contains_key(&number) {
        joiner.record_thread(Op::Join, number, crate::stacks::StackId::ROOT);
    }
    // SAFETY: a thread that has been joined runs no more.
    if let Some(ended) = unsafe { registry.bury(number, &mut joiner.heap) } {
        joiner.clocks.join(&ended.clocks);
        joiner.locks.join(&ended.locks);
        if registry.lives.len() == 1 {
            registry.forget_histories_seen_by(&joiner.clocks);
        }
        drop(registry);
    }
}

pub(crate) fn detached(number: ThreadNumber) {
    REGISTRY
        .lock()
        .change_life(number, |life| life.detached = true);
}

/// In the child of a fork, all that the other threads did is past. Their state is left alone, as
/// they may have been in the middle of changing it.
pub(crate) fn forked(survivor: &mut Thread) {
    let mut registry = REGISTRY.lock();
    let own = survivor.identity.number;
    registry.lives.retain(|&number, _| number == own);
    registry.handles.retain(|_, number| *number == own);
    registry.dying.clear();
    survivor.come_after_all(&mut registry);
    survivor.leave_shared_locks_to_parent();
    survivor
        .identity
        .board
        .kernel_id
        .store(kernel_id(), Ordering::Relaxed);
}
