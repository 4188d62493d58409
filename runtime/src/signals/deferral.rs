//! Signals that came while the runtime was at work on their thread.
//!
//! Such a signal is put aside, and all others are blocked until its handler runs. So the kernel
//! keeps them meanwhile, and none is lost or overtaken.

use std::ffi::c_int;
use std::mem::MaybeUninit;

use libc::{SIG_BLOCK, SIG_SETMASK, siginfo_t, ucontext_t};

use super::Arrival;
use super::set::Signals;
use crate::arch::{self, frames, tls};
use crate::thread::Thread;

/// Signals that are pending together reach us together, each on top of the one before.
const MOST_AT_ONCE: usize = 8;

#[derive(Clone, Copy)]
struct Waiting {
    arrival: Arrival,
    info: siginfo_t,
    /// The thread's mask while the handler runs, and afterwards.
    during: Signals,
    after: Signals,
    /// The alternate stack, if the handler belongs on it.
    stack: Option<(usize, usize)>,
}

/// A thread's waiting signals, in the order in which their handlers would have run.
#[derive(Default)]
pub(crate) struct Deferred([Option<Waiting>; MOST_AT_ONCE]);

/// Tells whether the signal has been put aside.
pub(super) fn defer(arrival: Arrival, info: &siginfo_t, context: &mut ucontext_t) -> bool {
    // SAFETY: only the list is touched, which nothing else of a busy thread uses.
    let Some(thread) = unsafe { Thread::current() }.filter(|thread| thread.is_busy()) else {
        return false;
    };
    let mask = Signals::PATIENT.apply(SIG_BLOCK);
    if tls::deferred::get() == 0 {
        tls::deferred::set(&raw mut thread.deferred as usize);
    }
    // SAFETY: the word is the list of this thread's state, or of the fiber that it is leaving.
    let Deferred(list) = unsafe { &mut *(tls::deferred::get() as *mut Deferred) };
    let during = list
        .iter()
        .flatten()
        .last()
        .map_or(mask, |inner| inner.after);
    let Some(slot) = list.iter_mut().find(|slot| slot.is_none()) else {
        return false;
    };
    let start = context.uc_stack.ss_sp as usize;
    let end = start + context.uc_stack.ss_size;
    let after = Signals::of(&context.uc_sigmask);
    *slot = Some(Waiting {
        arrival,
        info: *info,
        during,
        after,
        stack: (start..end)
            .contains(&(&raw const mask as usize))
            .then_some((start, end)),
    });
    Signals(after.0 | Signals::PATIENT.0).write_to(&mut context.uc_sigmask);
    crate::explore::signal_deferred();
    true
}

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
    fn pthread_setcanceltype(kind: c_int, old: *mut c_int) -> c_int;
}

/// Enabling asynchronous cancellation acts on a pending request at once, with no signal to defer.
/// So a busy thread leaves that to [`deliver_deferred`]. Called with cancellation disabled and the
/// program's signals blocked; tells whether it is to stay disabled for now.
pub(crate) fn defer_enabling_cancellation() -> bool {
    const PTHREAD_CANCEL_DEFERRED: c_int = 0;
    let mut kind = PTHREAD_CANCEL_DEFERRED;
    // SAFETY: neither call acts on a request while cancellation is disabled.
    unsafe {
        pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &mut kind);
        pthread_setcanceltype(kind, &mut 0);
    }
    // SAFETY: only the list's address is taken.
    match unsafe { Thread::current() } {
        Some(thread) if thread.is_busy() && kind != PTHREAD_CANCEL_DEFERRED => {
            if tls::deferred::get() == 0 {
                tls::deferred::set(&raw mut thread.deferred as usize);
            }
            tls::cancellable::set(1);
            true
        }
        _ => false,
    }
}

fn take() -> impl Iterator<Item = Waiting> {
    // SAFETY: the word is null or a list, to which nothing is added while signals are blocked.
    let list = unsafe { (tls::deferred::get() as *mut Deferred).as_mut() }.map(std::mem::take);
    tls::deferred::set(0);
    if tls::cancellable::get() != 0 {
        const PTHREAD_CANCEL_ENABLE: c_int = 0;
        tls::cancellable::set(0);
        // SAFETY: this may unwind, but the runtime has finished and its frames own nothing.
        unsafe { pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, &mut 0) };
    }
    list.unwrap_or_default().0.into_iter().flatten()
}

/// Runs the handlers. Called by a thread that has just stopped being busy.
#[cold]
#[inline(never)]
pub(crate) extern "C" fn deliver_deferred() {
    for mut waiting in take() {
        let here = &raw const waiting as usize;
        match waiting.stack {
            // SAFETY: the kernel chose this stack, and the thread is not on it.
            Some((start, end)) if !(start..end).contains(&here) => unsafe {
                frames::on_stack((end & !15) as *mut u8, || waiting.deliver());
            },
            _ => waiting.deliver(),
        }
        waiting.after.apply(SIG_SETMASK);
    }
}

/// In the child of a fork, the signals that came before it are the parent's.
pub(crate) fn drop_deferred() {
    if let Some(outermost) = take().last() {
        outermost.after.apply(SIG_SETMASK);
    }
}

impl Waiting {
    /// The handler's context is this call, which is as good a place as any to have been interrupted.
    fn deliver(&mut self) {
        let mut context = MaybeUninit::<ucontext_t>::zeroed();
        let context = context.as_mut_ptr();
        // SAFETY: `with_context` fills the context in, and the information is the kernel's.
        unsafe {
            arch::contexts::with_context(context, || {
                self.after.write_to(&mut (*context).uc_sigmask);
                self.during.apply(SIG_SETMASK);
                self.arrival.handle(&mut self.info, context);
            });
            self.after = Signals::of(&(*context).uc_sigmask);
        }
    }
}
