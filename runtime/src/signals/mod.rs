//! The program's signal handlers.
//!
//! The kernel calls [`receive`] in place of each. That runs the handler at once, wherever the
//! thread is, unless the runtime is at work on it. Then the signal waits until that work is done.

pub(crate) mod actions;
pub(crate) mod crash;
mod deferral;
pub(crate) mod set;
pub(crate) mod stack;

use std::ffi::c_int;
use std::mem::take;
use std::sync::atomic::AtomicU64;

use libc::{siginfo_t, ucontext_t};

pub(crate) use deferral::{Deferred, defer_enabling_cancellation, deliver_deferred, drop_deferred};

use crate::arch::frames::on_unwind;
use crate::arch::tls;
use crate::stacks::Site;
use crate::thread::{self, Thread};
use crate::watch::Notice;
use crate::{report, sys};
use set::{LAST_SIGNAL, Signals};

/// A handler that takes fewer arguments ignores the rest.
pub(crate) type Handler = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut ucontext_t);

/// Only their addresses matter: sending a signal is a release to one, and receiving it an acquire.
static SENT: [AtomicU64; LAST_SIGNAL + 1] = [const { AtomicU64::new(0) }; LAST_SIGNAL + 1];

fn channel(signal: c_int) -> Option<usize> {
    Some(SENT.get(usize::try_from(signal).ok()?)?.as_ptr() as usize)
}

/// One arrival of a signal.
#[derive(Clone, Copy)]
struct Arrival {
    signal: c_int,
    handler: Handler,
    /// Whether it could have come at any point of the thread's work.
    is_asynchronous: bool,
}

/// Whether the thread cannot go on until the signal has been handled.
fn is_fault(signal: c_int, info: &siginfo_t) -> bool {
    Signals::FAULTS.contains(signal) && info.si_code > 0
        || signal == libc::SIGABRT && is_from_this_process(info)
}

fn is_from_this_process(info: &siginfo_t) -> bool {
    // SAFETY: with these codes the kernel fills in the sender.
    [libc::SI_USER, libc::SI_TKILL, libc::SI_QUEUE].contains(&info.si_code)
        && unsafe { info.si_pid() } == rustix::process::getpid().as_raw_nonzero().get()
}

/// POSIX (2.4.3) lets a handler call anything if the thread itself asked for the signal. The same
/// goes for one that only a call such as `sigsuspend` lets in.
fn is_invited(signal: c_int, info: &siginfo_t, context: &ucontext_t) -> bool {
    Signals(tls::invited::get() as u64).contains(signal)
        || Signals::of(&context.uc_sigmask).contains(signal)
        || [libc::SIGPIPE, libc::SIGXFSZ].contains(&signal) && is_from_this_process(info)
}

/// Runs `call`, during which the thread expects `signals`.
pub(crate) fn inviting<R>(signals: Signals, call: impl FnOnce() -> R) -> R {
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
    thread::find_own_state();
    if is_fault || !deferral::defer(arrival, info, context) {
        // SAFETY: these are the arguments that the kernel meant for the handler.
        unsafe { arrival.handle(info, context) };
    }
}

impl Arrival {
    /// # Safety
    ///
    /// The arguments are fit for the handler.
    unsafe fn handle(self, info: &mut siginfo_t, context: *mut ucontext_t) {
        let (caller, once) = (tls::caller::get(), tls::once::get());
        let invited = tls::invited::get();
        tls::invited::set(0);
        let interrupted = Thread::with(|thread| thread.enter_handler(self, info));
        let is_checked = interrupted.is_some();
        let interrupted = std::cell::Cell::new(interrupted);
        let resume = || {
            if let Some(interrupted) = interrupted.take() {
                Thread::try_with(|thread| thread.leave_handler(interrupted));
            }
        };
        let errno = sys::errno();
        on_unwind(
            || match is_checked {
                true => resume(),
                false => Thread::abandon_task(),
            },
            || {
                // SAFETY: the caller's promise.
                unsafe { (self.handler)(self.signal, info, context) };
                0
            },
        );
        // ThreadSanitizer lets handlers of SIGTERM do this, so programs that pass there rely on it.
        if self.is_asynchronous && sys::errno() != errno && self.signal != libc::SIGTERM {
            let entry = Site::hook(self.handler as usize + 1);
            Thread::try_with(|thread| report::spoiled_errno(thread, entry, self.signal));
        }
        resume();
        tls::invited::set(invited);
        tls::caller::set(caller);
        tls::once::set(once);
    }
}

/// What a thread was in the middle of when a handler began.
struct Interrupted {
    handling: c_int,
    /// The regions that it had open. They do not cover the handler.
    ignoring: (u32, u32),
    notice: Option<Notice>,
}

impl Thread {
    fn enter_handler(&mut self, arrival: Arrival, info: &siginfo_t) -> Interrupted {
        let interrupted = Interrupted {
            handling: self.handling,
            ignoring: (take(&mut self.ignoring), take(&mut self.ignoring_sync)),
            notice: self.identity.board.replace(None),
        };
        if arrival.is_asynchronous {
            self.handling = arrival.signal;
        }
        self.acquire(actions::channel(arrival.signal));
        self.receives_signal(arrival.signal, info);
        interrupted
    }

    fn leave_handler(&mut self, interrupted: Interrupted) {
        self.handling = interrupted.handling;
        (self.ignoring, self.ignoring_sync) = interrupted.ignoring;
        self.identity.board.replace(interrupted.notice);
        self.log.context_changed();
    }

    /// What the thread has done happens before the signal is received.
    pub(crate) fn sends_signal(&mut self, signal: c_int) {
        if let Some(channel) = channel(signal).filter(|_| signal != 0) {
            self.release(channel);
        }
    }

    pub(crate) fn receives_signal(&mut self, signal: c_int, info: &siginfo_t) {
        if [libc::SI_TIMER, libc::SI_MESGQ, libc::SI_ASYNCIO].contains(&info.si_code) {
            self.acquire(thread::notifications());
        } else if let Some(channel) = channel(signal).filter(|_| is_from_this_process(info)) {
            self.acquire(channel);
        }
    }

    /// The program makes a call that is not async-signal-safe.
    #[inline(always)]
    pub(crate) fn calls_unsafely(&self, site: Site) {
        if self.handling != 0 {
            report::signal_unsafe_call(self, site);
        }
    }
}
