//! Signals that came while the runtime was at work on their thread.
//!
//! Such a signal is put aside, and all others are blocked until its handler runs. So the kernel
//! keeps them meanwhile, and none is lost or overtaken.

use std::cell::RefCell;
use std::ffi::c_int;

use libc::{SIG_BLOCK, SIG_SETMASK, siginfo_t, ucontext_t};
use racewarden_sys::arch::tls;
use racewarden_sys::pending::Pending;
use racewarden_sys::signals::Signals;

/// Signals that are pending together reach us together, each on top of the one before.
const MOST_AT_ONCE: usize = 8;

/// A handler that takes fewer arguments ignores the rest.
pub type Handler = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut ucontext_t);

/// One arrival of a signal.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub signal: c_int,
    pub handler: Handler,
    /// Whether it could have come at any point of the thread's work.
    pub is_asynchronous: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Waiting {
    pub arrival: Arrival,
    pub info: siginfo_t,
    /// The thread's mask while the handler runs, and afterwards.
    pub during: Signals,
    pub after: Signals,
    /// The alternate stack, if the handler belongs on it.
    pub stack: Option<(usize, usize)>,
}

/// A thread's waiting signals, in the order in which their handlers would have run. Its fibers share
/// it. It is borrowed only while signals are blocked.
#[derive(Default)]
pub(crate) struct Deferred(RefCell<[Option<Waiting>; MOST_AT_ONCE]>);

fn own() -> Option<&'static Deferred> {
    // SAFETY: the word is null, or the list in the thread's record, which lasts until it runs no more.
    unsafe { (tls::deferred::get() as *const Deferred).as_ref() }
}

/// Puts a signal aside from its handler, and tells whether there was room.
pub(crate) fn defer(arrival: Arrival, info: &siginfo_t, context: &mut ucontext_t) -> bool {
    let Some(Deferred(list)) = own() else {
        return false;
    };
    let mask = Signals::PATIENT.apply(SIG_BLOCK);
    let Ok(mut list) = list.try_borrow_mut() else {
        return false;
    };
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
    let stack = (start..end)
        .contains(&(&raw const mask as usize))
        .then_some((start, end));
    *slot = Some(Waiting {
        arrival,
        info: *info,
        during,
        after,
        stack,
    });
    Signals(after.0 | Signals::PATIENT.0).write_to(&mut context.uc_sigmask);
    Pending::Signals.set();
    true
}

/// Takes the calling thread's waiting signals.
pub(crate) fn take() -> impl Iterator<Item = Waiting> {
    let list = own()
        .filter(|_| Pending::Signals.take())
        .map(|it| it.0.take());
    list.into_iter().flatten().flatten()
}

/// In the child of a fork, the signals that came before it are the parent's.
pub fn drop_all() {
    if let Some(outermost) = take().last() {
        outermost.after.apply(SIG_SETMASK);
    }
}
