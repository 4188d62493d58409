//! The way into the runtime, and out of it.
//!
//! A thread gets `&mut` to its state only here, after its `in_runtime` flag has been tested and set. A
//! signal that comes while the flag is set is deferred, and a call from the handler of a fault is
//! refused, so there is never a second reference.
//!
//! On the way out the thread tests one word for [pending](Pending) work. One cold function then reports
//! its problems, gives warnings, empties the trace buffer and runs the deferred handlers.

pub(crate) mod arrival;
pub(crate) mod delivery;

use std::ptr::NonNull;
use std::sync::atomic::{Ordering, compiler_fence};

use racewarden_detect::thread::Fast;
use racewarden_sys::arch::tls;
use racewarden_sys::pending::Pending;
use racewarden_sys::warning::Warning;

use crate::state::Thread;
use crate::{global_locks, hooks, recorder, report};

/// Shows that the calling thread has set its `in_runtime` flag.
pub struct Entered {
    fast: &'static Fast,
}

impl Entered {
    /// `None` if the thread is in the runtime already.
    #[inline(always)]
    fn new(fast: &'static Fast) -> Option<Self> {
        if fast.in_runtime.get() {
            std::hint::cold_path();
            return None;
        }
        fast.in_runtime.set(true);
        compiler_fence(Ordering::SeqCst);
        Some(Self { fast })
    }

    /// For a thread that has set the flag by other means.
    ///
    /// # Safety
    ///
    /// No other `Entered` of the calling thread is used again.
    pub(crate) unsafe fn assume() -> Option<Self> {
        Fast::current().map(|fast| Self { fast })
    }

    #[inline(always)]
    pub fn thread(&mut self) -> &mut Thread {
        // SAFETY: a thread with a `Fast` has its state in this word. Only an `Entered` leads to that,
        // the thread has one at a time, and this one is borrowed.
        unsafe { NonNull::new_unchecked(tls::thread::get() as *mut Thread).as_mut() }
    }

    #[inline(always)]
    fn clear_flag(self) {
        compiler_fence(Ordering::SeqCst);
        self.fast.in_runtime.set(false);
        compiler_fence(Ordering::SeqCst);
    }

    #[inline(always)]
    pub(crate) fn leave(self) {
        self.clear_flag();
        if Pending::any_on_exit() {
            finish_pending();
        }
    }

    /// Does the pending work but for signals, which must wait until the thread has left.
    #[cold]
    pub(crate) fn catch_up(&mut self) {
        if Pending::Problems.take() {
            while let Some(problem) = self.thread().next_problem() {
                report::problem(self.thread(), problem);
            }
        }
        if Pending::Warnings.take() {
            report::give_warnings();
        }
        if Pending::Trace.take() {
            recorder::drain();
        }
    }
}

#[cold]
#[inline(never)]
extern "C" fn finish_pending() {
    while [Pending::Problems, Pending::Warnings, Pending::Trace]
        .into_iter()
        .any(Pending::is_set)
        && let Some(mut entered) = Fast::current().and_then(Entered::new)
    {
        entered.catch_up();
        entered.clear_flag();
    }
    racewarden_sys::signals::resume_cancellation();
    if Pending::Signals.is_set() {
        delivery::deliver_deferred();
    }
}

#[cold]
#[inline(never)]
fn finish_on_entry(thread: &mut Thread) {
    if Pending::Load.take() {
        thread.min_max.finish(&mut thread.detector);
    }
    thread.rust_locks.finish_attempt(&mut thread.detector);
}

#[inline(always)]
pub(crate) fn enter() -> Option<Entered> {
    let mut entered = Entered::new(Fast::current().or_else(arrival::adopt)?)?;
    if Pending::any_on_entry() {
        finish_on_entry(entered.thread());
    }
    Some(entered)
}

/// Runs `task` in the runtime. It does not run the program. `None` if the runtime has called into the C
/// library, or a fault has interrupted it.
#[inline(always)]
pub fn try_enter<R>(task: impl FnOnce(&mut Entered) -> R) -> Option<R> {
    let mut entered = enter()?;
    let result = task(&mut entered);
    entered.leave();
    Some(result)
}

/// Runs `task` with the calling thread's state. See [`try_enter`].
#[inline(always)]
pub fn try_with<R>(task: impl FnOnce(&mut Thread) -> R) -> Option<R> {
    try_enter(
        #[inline(always)]
        |entered| task(entered.thread()),
    )
}

/// Runs `task` for something that the program does. If that goes unchecked, the report says so.
#[inline(always)]
pub fn with<R>(task: impl FnOnce(&mut Thread) -> R) -> Option<R> {
    let result = try_with(task);
    if result.is_none() {
        note_unchecked();
    }
    result
}

#[cold]
pub(crate) fn note_unchecked() {
    // Before the thread has any state, only the loader is running.
    // An older glibc calls interceptors from the functions that the runtime calls.
    if Fast::current().is_some()
        && !hooks::is_running()
        && !racewarden_sys::modules::is_in_c_library(tls::caller::get())
    {
        Warning::UncheckedHandler.raise();
    }
}

/// Runs a `task` that calls nothing and finds nothing, for a leaf hook of the thread that has `fast`.
/// If this gives `None`, the hook goes on to [`with`], which delivers any signal that came meanwhile.
#[inline(always)]
pub fn briefly<R>(fast: &'static Fast, task: impl FnOnce(&mut Thread) -> R) -> Option<R> {
    let mut entered = Entered::new(fast)?;
    let result = task(entered.thread());
    entered.clear_flag();
    (!Pending::any_on_exit()).then_some(result)
}

/// Runs `task` from a signal handler, with the state of the thread that it has interrupted.
///
/// # Safety
///
/// The thread is in the runtime, holds no reference to its state, and never goes on.
pub(crate) unsafe fn with_interrupted<R>(task: impl FnOnce(&mut Thread) -> R) -> Option<R> {
    // SAFETY: the caller's promise.
    unsafe { Entered::assume() }.map(|mut entered| task(entered.thread()))
}

/// Takes every global lock, and stays in the runtime until [`finish_forking`]. A fork from the handler
/// of a fault inside the runtime gets neither.
pub fn start_forking() {
    if Fast::current().and_then(Entered::new).is_some() {
        tls::forking::set(1);
        global_locks::hold_all();
    }
}

/// Lets go of the locks, and runs `task` before the thread leaves the runtime.
pub fn finish_forking(task: impl FnOnce(&mut Thread)) {
    if tls::forking::get() == 0 {
        return;
    }
    // SAFETY: a thread that is forking has dropped its `Entered`.
    if let Some(mut entered) = unsafe { Entered::assume() } {
        tls::forking::set(0);
        // SAFETY: `start_forking` took the locks.
        unsafe { global_locks::let_go_of_all() };
        task(entered.thread());
        entered.leave();
    }
}
