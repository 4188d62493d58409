//! Waiting for a child's end, a request to stop, or a timeout, whichever is first.

use std::io;
use std::mem::zeroed;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::ptr::{null, null_mut};
use std::time::Duration;

use rustix::process::Signal;

const STOPS: [Signal; 4] = [Signal::HUP, Signal::INT, Signal::QUIT, Signal::TERM];

/// A signal that asks the run to stop.
#[derive(Clone, Copy)]
pub struct Stop {
    pub signal: Signal,
    /// Whether it came from the keyboard, and so reached the whole process group.
    pub from_keyboard: bool,
}

/// Keeps the signals blocked for the rest of the process, so that they queue up for [`Self::wait`].
#[derive(Clone, Copy)]
pub struct Signals {
    watched: libc::sigset_t,
    inherited_mask: libc::sigset_t,
}

impl Signals {
    /// Must be called before any thread starts, since only later threads inherit the mask.
    pub fn watch() -> Self {
        // SAFETY: all zeroes is a valid `sigset_t` and `sigaction`, every pointer is to a live local
        // or null where that is allowed, and no handler is installed.
        unsafe {
            let (mut watched, mut inherited_mask) = (zeroed(), zeroed());
            libc::sigemptyset(&mut watched);
            for signal in STOPS.map(Signal::as_raw) {
                let mut action: libc::sigaction = zeroed();
                libc::sigaction(signal, null(), &mut action);
                // What `nohup` or a shell has ignored stays ignored.
                if action.sa_sigaction != libc::SIG_IGN {
                    libc::sigaddset(&mut watched, signal);
                }
            }
            // While SIGCHLD is ignored, the kernel discards exit statuses.
            libc::signal(libc::SIGCHLD, libc::SIG_DFL);
            libc::sigaddset(&mut watched, libc::SIGCHLD);
            libc::pthread_sigmask(libc::SIG_BLOCK, &watched, &mut inherited_mask);
            Self {
                watched,
                inherited_mask,
            }
        }
    }

    /// Makes `command` start with the signal mask that this process started with.
    pub fn unblock_in(&self, command: &mut Command) {
        let mask = self.inherited_mask;
        // SAFETY: the closure makes one async-signal-safe call, on a set that it owns.
        unsafe {
            command.pre_exec(move || {
                match libc::sigprocmask(libc::SIG_SETMASK, &mask, null_mut()) {
                    0 => Ok(()),
                    _ => Err(io::Error::last_os_error()),
                }
            });
        }
    }

    /// Sleeps until a signal arrives, but no longer than `limit`.
    pub fn wait(&self, limit: Duration) -> Option<Stop> {
        let limit = libc::timespec {
            tv_sec: limit.as_secs().try_into().unwrap_or(libc::time_t::MAX),
            tv_nsec: limit.subsec_nanos().into(),
        };
        // SAFETY: all zeroes is a valid `siginfo_t`, and the pointers are to live values.
        let (number, info) = unsafe {
            let mut info: libc::siginfo_t = zeroed();
            (libc::sigtimedwait(&self.watched, &mut info, &limit), info)
        };
        let signal = STOPS.into_iter().find(|stop| stop.as_raw() == number)?;
        let from_keyboard = info.si_code == libc::SI_KERNEL && signal != Signal::HUP;
        Some(Stop {
            signal,
            from_keyboard,
        })
    }
}
