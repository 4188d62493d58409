//! A thread's start: announced by its creator, or noticed when it first calls the runtime.

use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use racewarden_engine::{Stamp, ThreadClocks};
use racewarden_report::raw::ThreadNumber;

use super::life::{Life, kernel_id};
use super::registry::REGISTRY;
use super::{Thread, end};
use crate::arch::tls;
use crate::locks::{self, ThreadLocks};
use crate::record::Op;
use crate::stacks::Site;
use crate::sys::latch::Backoff;
use crate::{report, shadow, signals, watch};

/// Set once the main thread has its state. Until then the loader may still reset thread-locals.
static STARTED: AtomicBool = AtomicBool::new(false);

/// Asking the C library for a notification, as by setting a timer, is a release to this address.
/// A thread that the library starts to deliver one acquires it.
pub(crate) fn notifications() -> usize {
    static NOTIFICATIONS: AtomicU64 = AtomicU64::new(0);
    NOTIFICATIONS.as_ptr() as usize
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
        end::watch_for_own_end();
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
    end::watch_for_ends();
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
