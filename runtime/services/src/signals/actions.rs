//! Stands between the program and the kernel's table of signal actions.
//!
//! The kernel keeps the program's flags and masks. Only the handlers are swapped: ours go in, and
//! the program's come out again when it asks.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};

use libc::{SA_SIGINFO, SIG_DFL, SIG_IGN, sigaction};
use racewarden_sys::lock;
use racewarden_sys::signals::{LAST_SIGNAL, SIGCANCEL, Signals, with_signals_blocked};

use super::{Handler, crash, receive};
use crate::entry::{self, delivery};
use crate::state;

/// Marks a handler that was installed without `SA_SIGINFO`.
const PLAIN: usize = 1 << 63;

/// The last handler of each signal. It stays when the action changes to another kind, for a signal
/// that is already on its way.
static HANDLERS: [AtomicUsize; LAST_SIGNAL + 1] = [const { AtomicUsize::new(0) }; LAST_SIGNAL + 1];

fn ours() -> usize {
    receive as Handler as usize
}

pub(super) fn handler(signal: c_int) -> Option<Handler> {
    let address = HANDLERS.get(signal as usize)?.load(Ordering::Acquire) & !PLAIN;
    // SAFETY: the word is null, or a handler that the program installed.
    unsafe { std::mem::transmute::<usize, Option<Handler>>(address) }
}

/// An action with an empty mask.
pub fn action(handler: usize, flags: c_int) -> sigaction {
    // SAFETY: all zeros is the default action.
    let mut action: sigaction = unsafe { MaybeUninit::zeroed().assume_init() };
    (action.sa_sigaction, action.sa_flags) = (handler, flags);
    action
}

/// Does what `sigaction` does, and gives the old action. If there is none, `errno` says why.
pub fn exchange(signal: c_int, mut new: Option<sigaction>) -> Option<sigaction> {
    let slot = HANDLERS.get(signal as usize).unwrap_or(&HANDLERS[0]);
    let mut previous = slot.load(Ordering::Acquire);
    // The child of a `vfork` has actions of its own, but shares the table with its parent.
    if let Some(new) = new.as_mut().filter(|_| !state::is_vfork_child()) {
        match new.sa_sigaction {
            SIG_IGN => {}
            handler if handler == SIG_DFL || crash::is_exclusive(signal) => {
                *new = crash::action(signal).unwrap_or(*new);
            }
            // The program has this from a call that we do not see.
            handler if handler == ours() => new.sa_flags |= SA_SIGINFO,
            _ if signal == SIGCANCEL => {}
            handler => {
                entry::with(|thread| delivery::installs_handler(thread, signal));
                let plain = if new.sa_flags & SA_SIGINFO == 0 {
                    PLAIN
                } else {
                    0
                };
                previous = slot.swap(handler | plain, Ordering::AcqRel);
                (new.sa_sigaction, new.sa_flags) = (ours(), new.sa_flags | SA_SIGINFO);
            }
        }
    }
    let mut old = action(SIG_DFL, 0);
    let new = new.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
    // SAFETY: both are actions, and a handler in `new` is fit to be one.
    if unsafe { sigaction(signal, new, &mut old) } != 0 {
        return None;
    }
    if crash::is_action(&old) {
        return Some(action(SIG_DFL, 0));
    }
    if previous & PLAIN != 0 && [ours(), SIG_DFL].contains(&old.sa_sigaction) {
        old.sa_flags &= !SA_SIGINFO;
    }
    if old.sa_sigaction == ours() {
        old.sa_sigaction = previous & !PLAIN;
    }
    Some(old)
}

/// Takes over the actions that a host has set while the runtime was asleep. Its threads are running, so
/// each signal goes from its old action straight to the new one.
pub fn adopt_all() {
    for signal in 1..=LAST_SIGNAL as c_int {
        let is_ours = |old: &sigaction| match old.sa_sigaction {
            SIG_DFL => crash::action(signal).is_some(),
            handler => handler != SIG_IGN,
        };
        if let Some(old) = exchange(signal, None).filter(is_ours) {
            exchange(signal, Some(old));
        }
    }
}

/// Makes an asynchronous cancellation wait like any other signal. It would otherwise end a thread
/// that holds the runtime's locks. The caller is in the runtime.
pub fn defer_cancellation() {
    static DONE: AtomicBool = AtomicBool::new(false);

    /// What `rt_sigaction` takes. glibc's `sigaction` refuses this signal.
    #[derive(Default)]
    #[repr(C)]
    struct KernelAction {
        handler: usize,
        rest: [usize; 3],
    }

    /// It passes no cancellation point, so it is never unwound.
    extern "C" fn wait(cancelled: *mut c_void) -> *mut c_void {
        state::stand_aside();
        // SAFETY: the word's owner joins this thread.
        let cancelled = unsafe { AtomicU32::from_ptr(cancelled.cast()) };
        while cancelled.load(Ordering::Acquire) == 0 {
            lock::sleep_while(cancelled, 0);
        }
        std::ptr::null_mut()
    }

    // Threads that come together each do the work, as none may go on before it is done.
    if DONE.load(Ordering::Acquire) {
        return;
    }
    let cancelled = AtomicU32::new(0);
    let (mut handle, mut action) = (0, KernelAction::default());
    let (none, size) = (std::ptr::null_mut::<c_void>(), size_of::<Signals>());
    // SAFETY: the thread gets the word that it expects, and the actions have the kernel's form.
    with_signals_blocked(|| unsafe {
        // glibc installs its handler when it first cancels a thread.
        if libc::pthread_create(&mut handle, none.cast(), wait, cancelled.as_ptr().cast()) == 0 {
            libc::pthread_cancel(handle);
            cancelled.store(1, Ordering::Release);
            lock::wake(&cancelled, 1);
            libc::pthread_join(handle, none.cast());
        }
        libc::syscall(libc::SYS_rt_sigaction, SIGCANCEL, none, &mut action, size);
        if action.handler > SIG_IGN && action.handler != ours() {
            let handler = std::mem::replace(&mut action.handler, ours());
            HANDLERS[SIGCANCEL as usize].store(handler, Ordering::Release);
            libc::syscall(libc::SYS_rt_sigaction, SIGCANCEL, &action, none, size);
        }
    });
    DONE.store(true, Ordering::Release);
}
