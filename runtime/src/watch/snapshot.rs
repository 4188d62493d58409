//! Where every thread is, when `racewarden run --timeout` asks with a signal.
//!
//! The watchdog sends the same signal to each thread that has no notice. The thread then posts one
//! and stays where it is, since the process is about to be killed.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicI32, Ordering};

use super::{Wait, deadlock, dog};
use crate::stacks::Site;
use crate::thread::{REGISTRY, Thread};
use crate::{arch, explore, locks, report};

/// How often a thread is asked, as it may be inside the runtime, and how long it gets each time.
const TRIES: usize = 50;
const PAUSE: rustix::time::Timespec = rustix::time::Timespec {
    tv_sec: 0,
    tv_nsec: 10_000_000,
};

static SIGNAL: AtomicI32 = AtomicI32::new(0);

/// The signal, if snapshots may be asked for. The program is not allowed to block it.
#[inline]
pub(crate) fn signal() -> Option<c_int> {
    Some(SIGNAL.load(Ordering::Relaxed)).filter(|&signal| signal != 0)
}

/// Called at the start, by a busy thread.
pub(crate) fn install() {
    SIGNAL.store(libc::SIGRTMAX(), Ordering::Relaxed);
    // SAFETY: all zeros is an action with an empty mask, and the handler takes what `SA_SIGINFO` gives.
    unsafe {
        let mut action: libc::sigaction = MaybeUninit::zeroed().assume_init();
        action.sa_sigaction = handle as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
        libc::sigaction(libc::SIGRTMAX(), &action, std::ptr::null_mut());
    }
    dog::start();
}

unsafe extern "C" fn handle(_: c_int, info: &libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes the interrupted context.
    let pc = unsafe { arch::interrupted_pc(context) };
    if info.si_code != libc::SI_TKILL {
        dog::ask_for_snapshot();
    }
    let parked_at = explore::parked_at();
    let post = |thread: &mut Thread| {
        if thread.identity.board.notice.lock().is_none() {
            thread.post(Site::hook(parked_at.unwrap_or(pc + 1)), Wait::Nothing, true);
        }
    };
    let posted = match parked_at {
        // SAFETY: a parked thread is busy, but holds no lock and will never go on.
        Some(_) => unsafe { Thread::current() }.map(post),
        None => Thread::try_with(post),
    };
    if posted.is_some() {
        loop {
            rustix::event::pause();
        }
    }
}

pub(super) fn take() {
    for _ in 0..TRIES {
        let registry = REGISTRY.lock();
        let silent = registry
            .running()
            .filter(|identity| identity.board.notice.lock().is_none());
        let silent: Vec<c_int> = silent
            .map(|identity| identity.board.kernel_id.load(Ordering::Relaxed))
            .collect();
        drop(registry);
        if silent.is_empty() {
            break;
        }
        for thread in silent {
            // SAFETY: the signal's handler is installed.
            unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, libc::SIGRTMAX()) };
        }
        let _ = rustix::thread::nanosleep(&PAUSE);
    }
    locks::finish();
    let blocked = dog::blocked_threads();
    report::snapshot(&blocked, &deadlock::wait_for(&blocked));
}
