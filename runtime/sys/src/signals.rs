//! Sets of signals as the kernel has them, and the calling thread's mask.

use std::ffi::c_int;
use std::mem::MaybeUninit;

use libc::sigset_t;

use crate::os;
use crate::pending::Pending;

pub const LAST_SIGNAL: usize = 64;

/// glibc's signal for `pthread_cancel`. The next one is its own too.
pub const SIGCANCEL: c_int = 32;

/// Bit 0 is signal 1.
#[derive(Clone, Copy, Default)]
#[repr(transparent)]
pub struct Signals(pub u64);

impl Signals {
    pub const ALL: Self = Self(u64::MAX);

    /// Those that an instruction can raise. The kernel ends a process that has such a one blocked.
    pub const FAULTS: Self = Self::only(libc::SIGSEGV)
        .and(libc::SIGBUS)
        .and(libc::SIGFPE)
        .and(libc::SIGILL)
        .and(libc::SIGTRAP)
        .and(libc::SIGSYS);

    /// Those that can wait. `setuid` in another thread needs an answer to the one that is left out.
    pub const PATIENT: Self = Self(!Self::FAULTS.and(SIGCANCEL + 1).0);

    pub const fn only(signal: c_int) -> Self {
        match signal {
            1..=64 => Self(1 << (signal - 1)),
            _ => Self(0),
        }
    }

    const fn and(self, signal: c_int) -> Self {
        Self(self.0 | Self::only(signal).0)
    }

    pub fn contains(self, signal: c_int) -> bool {
        self.0 & Self::only(signal).0 != 0
    }

    /// glibc's sets are longer, but the kernel reads and writes the first word only.
    pub fn of(set: &sigset_t) -> Self {
        // SAFETY: a set is an array of words.
        Self(unsafe { std::ptr::from_ref(set).cast::<u64>().read() })
    }

    pub fn write_to(self, set: &mut sigset_t) {
        // SAFETY: a set is an array of words.
        unsafe { std::ptr::from_mut(set).cast::<u64>().write(self.0) };
    }

    /// Changes the thread's mask as `sigprocmask` does with `how`, glibc's own signals included,
    /// and gives the old one.
    pub fn apply(self, how: c_int) -> Self {
        let mut old = Self::default();
        // SAFETY: both sets have the size that is given, so the call cannot fail.
        unsafe {
            libc::syscall(
                libc::SYS_rt_sigprocmask,
                how,
                &self,
                &mut old,
                size_of::<Self>(),
            );
        }
        old
    }
}

/// The signal that asks where every thread is, if it may come. The program is not allowed to block it.
#[inline]
pub fn snapshot_signal() -> Option<c_int> {
    crate::options::get()
        .snapshot_signal
        .then(|| libc::SIGRTMAX())
}

/// `SIGINT`, or `signal 40`.
pub fn name(signal: c_int) -> String {
    const NAMES: &str = "HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM \
        STKFLT CHLD CONT STOP TSTP TTIN TTOU URG XCPU XFSZ VTALRM PROF WINCH IO PWR SYS";
    match NAMES.split(' ').nth((signal as usize).wrapping_sub(1)) {
        Some(name) => format!("SIG{name}"),
        None => format!("signal {signal}"),
    }
}

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
    fn pthread_setcanceltype(kind: c_int, old: *mut c_int) -> c_int;
}

const PTHREAD_CANCEL_ENABLE: c_int = 0;
const PTHREAD_CANCEL_DISABLE: c_int = 1;
const PTHREAD_CANCEL_DEFERRED: c_int = 0;

/// Runs `task` so that the program cannot tell: no signal handler, cancellation or change of `errno`.
pub fn with_signals_blocked(task: impl FnOnce()) {
    let (mut all, mut mask) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let mut cancellable = 0;
    // SAFETY: each call gets room for what it writes, and reads only what was written before.
    os::keeping_errno(|| unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_BLOCK, all.as_ptr(), mask.as_mut_ptr());
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut cancellable);
        task();
        if cancellable == PTHREAD_CANCEL_ENABLE {
            enable_cancellation();
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, mask.as_ptr(), std::ptr::null_mut());
    });
}

/// Enabling asynchronous cancellation acts on a pending request at once, with no signal to defer. So
/// that is left to [`resume_cancellation`].
fn enable_cancellation() {
    let mut kind = PTHREAD_CANCEL_DEFERRED;
    // SAFETY: no call acts on a request while cancellation is disabled, or is of the deferred type.
    unsafe {
        pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &mut kind);
        pthread_setcanceltype(kind, &mut 0);
        match kind {
            PTHREAD_CANCEL_DEFERRED => _ = pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, &mut 0),
            _ => Pending::Cancellation.set(),
        }
    }
}

/// Enables cancellation if that was put off. It may unwind, so the thread has left the runtime.
pub fn resume_cancellation() {
    if Pending::Cancellation.take() {
        // SAFETY: the program had cancellation enabled, and the runtime's frames own nothing.
        unsafe { pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, &mut 0) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_follow_the_numbers() {
        let signals = [libc::SIGHUP, libc::SIGCHLD, libc::SIGPROF, libc::SIGSYS, 40];
        let names = ["SIGHUP", "SIGCHLD", "SIGPROF", "SIGSYS", "signal 40"];
        assert_eq!(signals.map(name), names);
    }
}
