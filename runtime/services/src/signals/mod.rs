//! The program's signal handlers.
//!
//! The kernel calls [`receive`] in place of each. That runs the handler at once, wherever the
//! thread is, unless the runtime is at work on it. Then the signal waits until that work is done.

pub mod actions;
pub mod crash;
pub mod snapshot;

use std::ffi::c_int;

use libc::{siginfo_t, ucontext_t};
use racewarden_detect::thread::Fast;
use racewarden_sys::arch::tls;
use racewarden_sys::signals::Signals;

use crate::deferred::{self, Arrival, Handler};
use crate::entry::delivery::{self, is_from_this_process};
use crate::lifecycle;
use crate::scheduler::thread::ScheduledThread;

pub use crate::entry::delivery::{receives, sends};

/// Whether the thread cannot go on until the signal has been handled.
fn is_fault(signal: c_int, info: &siginfo_t) -> bool {
    Signals::FAULTS.contains(signal) && info.si_code > 0
        || signal == libc::SIGABRT && is_from_this_process(info)
}

/// POSIX (2.4.3) lets a handler call anything if the thread itself asked for the signal. The same
/// goes for one that only a call such as `sigsuspend` lets in.
fn is_invited(signal: c_int, info: &siginfo_t, context: &ucontext_t) -> bool {
    Signals(tls::invited::get() as u64).contains(signal)
        || Signals::of(&context.uc_sigmask).contains(signal)
        || [libc::SIGPIPE, libc::SIGXFSZ].contains(&signal) && is_from_this_process(info)
}

/// Runs `call`, during which the thread expects `signals`.
pub fn inviting<R>(signals: Signals, call: impl FnOnce() -> R) -> R {
    tls::invited::set(signals.0 as usize);
    let result = call();
    tls::invited::set(0);
    result
}

/// # Safety
///
/// The arguments are those of a signal handler.
unsafe extern "C" fn receive(signal: c_int, info: *mut siginfo_t, context: *mut ucontext_t) {
    let Some(handler) = actions::handler(signal) else {
        return;
    };
    // SAFETY: the caller's promise.
    let (info, context) = unsafe { (&mut *info, &mut *context) };
    let is_fault = is_fault(signal, info);
    let arrival = Arrival {
        signal,
        handler,
        is_asynchronous: !is_fault && !is_invited(signal, info, context),
    };
    lifecycle::find_own_state();
    let must_wait = !is_fault && Fast::current().is_some_and(|fast| fast.in_runtime.get());
    if must_wait && deferred::defer(arrival, info, context) {
        ScheduledThread::current().inspect(|scheduled| scheduled.note_signal());
    } else {
        // SAFETY: these are the arguments that the kernel meant for the handler.
        unsafe { delivery::handle(arrival, info, context) };
    }
}
