//! Runs the program's signal handlers, at once or when the thread has left the runtime.

use std::cell::Cell;
use std::ffi::c_int;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicU64;

use libc::{SIG_SETMASK, siginfo_t, ucontext_t};
use racewarden_detect::ignore::{self, Suspended};
use racewarden_detect::sync;
use racewarden_store::stacks::Site;
use racewarden_sys::arch::frames::{self, on_unwind};
use racewarden_sys::arch::{contexts, tls};
use racewarden_sys::os;
use racewarden_sys::signals::{LAST_SIGNAL, Signals};

use super::{Entered, arrival};
use crate::deferred::{self, Arrival, Waiting};
use crate::report;
use crate::state::Thread;
use crate::wait::WaitState;

/// Only their addresses matter. Installing a handler is a release to a signal's first, and sending it
/// a release to its second.
static CHANNELS: [[AtomicU64; 2]; LAST_SIGNAL + 1] =
    [const { [const { AtomicU64::new(0) }; 2] }; LAST_SIGNAL + 1];

fn channels(signal: c_int) -> Option<[usize; 2]> {
    let words = CHANNELS.get(usize::try_from(signal).ok().filter(|&it| it != 0)?)?;
    Some(words.each_ref().map(|word| word.as_ptr() as usize))
}

pub(crate) fn is_from_this_process(info: &siginfo_t) -> bool {
    // SAFETY: with these codes the kernel fills in the sender.
    [libc::SI_USER, libc::SI_TKILL, libc::SI_QUEUE].contains(&info.si_code)
        && unsafe { info.si_pid() } == os::process_id()
}

/// What the thread has done happens before the handler that it installs runs.
pub(crate) fn installs_handler(thread: &mut Thread, signal: c_int) {
    if let Some([installed, _]) = channels(signal) {
        sync::release(thread, installed);
    }
}

/// What the thread has done happens before the signal is received.
pub fn sends(thread: &mut Thread, signal: c_int) {
    if let Some([_, sent]) = channels(signal) {
        sync::release(thread, sent);
    }
}

pub fn receives(thread: &mut Thread, signal: c_int, info: &siginfo_t) {
    if [libc::SI_TIMER, libc::SI_MESGQ, libc::SI_ASYNCIO].contains(&info.si_code) {
        sync::acquire(thread, arrival::notifications());
    } else if let Some([_, sent]) = channels(signal).filter(|_| is_from_this_process(info)) {
        sync::acquire(thread, sent);
    }
}

/// What a thread was in the middle of when a handler began.
struct Interrupted {
    handling: c_int,
    regions: Suspended,
    wait: Option<WaitState>,
}

fn enter_handler(thread: &mut Thread, arrival: Arrival, info: &siginfo_t) -> Interrupted {
    let interrupted = Interrupted {
        handling: thread.handling,
        regions: ignore::suspend(thread),
        wait: thread.info.slot.replace(None),
    };
    if arrival.is_asynchronous {
        thread.handling = arrival.signal;
    }
    if let Some([installed, _]) = channels(arrival.signal) {
        sync::acquire(thread, installed);
    }
    receives(thread, arrival.signal, info);
    interrupted
}

fn leave_handler(thread: &mut Thread, interrupted: Interrupted) {
    thread.handling = interrupted.handling;
    ignore::resume(thread, interrupted.regions);
    thread.info.slot.replace(interrupted.wait);
}

/// Runs the handler of `arrival`.
///
/// # Safety
///
/// The arguments are fit for the handler.
pub(crate) unsafe fn handle(arrival: Arrival, info: &mut siginfo_t, context: *mut ucontext_t) {
    let (caller, once, invited) = (tls::caller::get(), tls::once::get(), tls::invited::get());
    let target = tls::target::get();
    tls::invited::set(0);
    let interrupted = super::with(|thread| enter_handler(thread, arrival, info));
    let (is_checked, interrupted) = (interrupted.is_some(), Cell::new(interrupted));
    let resume = || {
        if let Some(interrupted) = interrupted.take() {
            super::try_with(|thread| leave_handler(thread, interrupted));
        }
    };
    let errno = os::errno();
    on_unwind(
        || match is_checked {
            true => resume(),
            // SAFETY: the handler of a fault inside the runtime has jumped out, so the task that had
            // the state will never go on.
            false => unsafe { Entered::assume() }.map_or((), Entered::leave),
        },
        || {
            // SAFETY: the caller's promise.
            unsafe { (arrival.handler)(arrival.signal, info, context) };
            0
        },
    );
    // ThreadSanitizer lets handlers of SIGTERM do this, so programs that pass there rely on it.
    if arrival.is_asynchronous && os::errno() != errno && arrival.signal != libc::SIGTERM {
        let entry = Site::hook(arrival.handler as usize + 1);
        super::try_with(|thread| report::spoiled_errno(thread.number(), entry, arrival.signal));
    }
    resume();
    tls::invited::set(invited);
    tls::caller::set(caller);
    tls::target::set(target);
    tls::once::set(once);
}

/// Runs the handlers of the deferred signals. The thread has just left the runtime.
#[inline(never)]
pub(super) fn deliver_deferred() {
    for mut waiting in deferred::take() {
        let here = &raw const waiting as usize;
        match waiting.stack {
            // SAFETY: the kernel chose this stack, and the thread is not on it.
            Some((start, end)) if !(start..end).contains(&here) => unsafe {
                frames::on_stack((end & !15) as *mut u8, || deliver(&mut waiting));
            },
            _ => deliver(&mut waiting),
        }
        waiting.after.apply(SIG_SETMASK);
    }
}

/// The handler's context is this call, which is as good a place as any to have been interrupted.
fn deliver(waiting: &mut Waiting) {
    let mut context = MaybeUninit::<ucontext_t>::zeroed();
    let context = context.as_mut_ptr();
    // SAFETY: `with_context` fills the context in, and the information is the kernel's.
    unsafe {
        contexts::with_context(context, || {
            waiting.after.write_to(&mut (*context).uc_sigmask);
            waiting.during.apply(SIG_SETMASK);
            handle(waiting.arrival, &mut waiting.info, context);
        });
        waiting.after = Signals::of(&(*context).uc_sigmask);
    }
}
