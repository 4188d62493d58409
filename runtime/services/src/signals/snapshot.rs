//! Where every thread is, when `racewarden run --timeout` asks with a signal.
//!
//! The watchdog sends the same signal to each thread that has posted no wait. The thread then posts one
//! and stays where it is, since the process is about to be killed.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use racewarden_store::stacks::Site;
use racewarden_sys::arch::{self, tls};

use crate::scheduler::thread::ScheduledThread;
use crate::state::Thread;
use crate::wait::Wait;
use crate::{blocking, entry, watchdog};

/// Called at the start, inside the runtime.
pub fn install() {
    // SAFETY: all zeros is an action with an empty mask, and the handler takes what `SA_SIGINFO` gives.
    unsafe {
        let mut action: libc::sigaction = MaybeUninit::zeroed().assume_init();
        action.sa_sigaction = handle as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
        libc::sigaction(libc::SIGRTMAX(), &action, std::ptr::null_mut());
    }
    watchdog::start();
}

unsafe extern "C" fn handle(_: c_int, info: &libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes the interrupted context.
    let pc = unsafe { arch::interrupted_pc(context) };
    if info.si_code != libc::SI_TKILL {
        watchdog::ask_for_snapshot();
    }
    let parked_at = ScheduledThread::current()
        .filter(|it| it.is_parked())
        .map(|_| tls::caller::get());
    let post = |thread: &mut Thread| {
        if thread.info.slot.get().is_none() {
            blocking::post(
                thread,
                Site::hook(parked_at.unwrap_or(pc + 1)),
                Wait::Nothing,
                true,
            );
        }
    };
    let posted = match parked_at {
        // SAFETY: a parked thread holds no lock and no reference to its state, and will never go on.
        Some(_) => unsafe { entry::with_interrupted(post) },
        None => entry::try_with(post),
    };
    if posted.is_some() {
        loop {
            rustix::event::pause();
        }
    }
}
