//! How a thread takes up its state: the one that its creator has made, or a new one when it first calls
//! the runtime unannounced.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};

use racewarden_detect::thread::Fast;
use racewarden_detect::{life, memory, sync};
use racewarden_sys::arch::tls;
use racewarden_sys::signals::with_signals_blocked;
use racewarden_sys::{host, os};

use super::Entered;
use crate::signal_stack;
use crate::state::{self, Thread};
use crate::threads::{self, Launch, RUNNING, THREADS, ThreadRecord};

/// Set once the main thread has its state. Until then the loader may still reset thread-locals.
pub(crate) static STARTED: AtomicBool = AtomicBool::new(false);

/// The key whose destructor tells of a thread's end.
pub(crate) static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

/// How much of the main thread's stack counts as its own.
pub(crate) const MOST_STACK_BYTES: usize = 1 << 30;

/// How often glibc goes through the keys' destructors: `PTHREAD_DESTRUCTOR_ITERATIONS`.
const DESTRUCTOR_ROUNDS: usize = 4;

/// Asking the C library for a notification, as by setting a timer, is a release to this address.
/// A thread that the library starts to deliver one acquires it.
pub fn notifications() -> usize {
    static NOTIFICATIONS: AtomicU64 = AtomicU64::new(0);
    NOTIFICATIONS.as_ptr() as usize
}

/// Has the key's destructor called with `rounds`, which is not 0, when the calling thread ends.
pub fn call_at_exit(rounds: usize) {
    // SAFETY: the key exists, and its value is only ever a number.
    unsafe { libc::pthread_setspecific(EXIT_KEY.load(Ordering::Relaxed), rounds as *const c_void) };
}

/// The calling thread's stack. glibc keeps the static thread-locals at its top.
pub(crate) fn own_stack() -> Range<usize> {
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

/// Gives the calling thread the state of `launch`, unless a signal handler has done so already.
///
/// # Safety
///
/// The launch is the calling thread's, which is not in the runtime.
pub(crate) unsafe fn arrive(launch: Launch, stack: impl FnOnce() -> Range<usize>) {
    tls::deferred::set(launch.deferred as usize);
    // SAFETY: the caller's promise. A handler that comes after the flag is set is deferred.
    let entered = unsafe {
        Thread::make_current(launch.state);
        Entered::assume()
    };
    if let Some(mut entered) = entered {
        if tls::kernel_id::get() == 0 {
            settle_in(entered.thread(), stack());
        }
        entered.leave();
    }
}

/// Notes the kernel's id for the calling thread, which runs with `thread`.
pub(crate) fn note_kernel_id(thread: &Thread) {
    let id = os::kernel_id();
    tls::kernel_id::set(id as usize);
    thread.info.slot.set_kernel_id(id);
}

fn settle_in(thread: &mut Thread, stack: Range<usize>) {
    note_kernel_id(thread);
    call_at_exit(DESTRUCTOR_ROUNDS);
    let mut table = THREADS.lock();
    let signal_stack = table.signal_stacks.take();
    // SAFETY: `pthread_self` has no precondition.
    table.set_handle(thread.number(), unsafe { libc::pthread_self() });
    table.change(thread.number(), |record| {
        (record.stack, record.signal_stack) = (stack.clone(), signal_stack.clone());
        record.has_arrived = true;
    });
    drop(table);
    signal_stack::install(&signal_stack);
    memory::own_stack(thread, stack);
    memory::forget(thread, signal_stack);
}

/// Gives the calling thread a state that nothing is known to come before.
pub(crate) fn arrive_unannounced(detached: bool, stack: impl FnOnce() -> Range<usize>) {
    if Fast::current().is_none() {
        RUNNING.fetch_add(1, Ordering::Relaxed);
        // SAFETY: there is no slot, and the launch is new. A thread with no state is not in the runtime.
        unsafe {
            arrive(
                threads::add(life::unannounced(), None, detached, std::ptr::null_mut()),
                stack,
            )
        };
    }
}

/// Whether the calling thread has been detached.
fn is_detached() -> bool {
    unsafe extern "C" {
        fn pthread_attr_getdetachstate(
            attributes: *const libc::pthread_attr_t,
            state: &mut i32,
        ) -> i32;
    }
    let (mut attributes, mut state) = (MaybeUninit::uninit(), libc::PTHREAD_CREATE_DETACHED);
    // SAFETY: the attributes are read and destroyed only if the first call filled them in.
    unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) == 0 {
            pthread_attr_getdetachstate(attributes.as_ptr(), &mut state);
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
        }
    }
    state == libc::PTHREAD_CREATE_DETACHED
}

/// Gives state to a thread that a host started while the runtime was asleep, and may still join. That of
/// the main thread has been made already, so that it has the first number.
fn arrive_in_host() {
    let is_main = os::kernel_id() == os::process_id();
    let waiting = |record: &&ThreadRecord| is_main && !record.has_arrived;
    let main = THREADS
        .lock()
        .records
        .get(&0)
        .filter(waiting)
        .map(ThreadRecord::launch);
    let stack = || {
        // Without a limit, the main thread's stack reaches down to the next mapping.
        let stack = own_stack();
        stack.start.max(stack.end.saturating_sub(MOST_STACK_BYTES))..stack.end
    };
    match main {
        // SAFETY: only the main thread takes this launch, and it has no state yet.
        Some(launch) => unsafe { arrive(launch, stack) },
        None => {
            arrive_unannounced(false, stack);
            super::try_with(|thread| {
                let is_detached = is_detached();
                (THREADS.lock()).change(thread.number(), |record| record.detached |= is_detached);
            });
        }
    }
}

/// Gives state to a thread that did not come through an interceptor.
#[cold]
pub(super) fn adopt() -> Option<&'static Fast> {
    if !STARTED.load(Ordering::Acquire) || state::is_vfork_child() {
        return None;
    }
    with_signals_blocked(|| {
        // A signal handler may have got here first.
        if Fast::current().is_none() {
            match host::is_hosted() {
                true => arrive_in_host(),
                false => arrive_unannounced(true, own_stack),
            }
            super::try_with(|thread| {
                sync::acquire(thread, notifications());
                threads::reap_detached(thread);
            });
        }
    });
    Fast::current()
}
