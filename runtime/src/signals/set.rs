//! Sets of signals, as the kernel has them.

use std::ffi::c_int;

use libc::sigset_t;

pub(crate) const LAST_SIGNAL: usize = 64;

/// glibc's signal for `pthread_cancel`. The next one is its own too.
pub(crate) const SIGCANCEL: c_int = 32;

/// Bit 0 is signal 1.
#[derive(Clone, Copy, Default)]
#[repr(transparent)]
pub(crate) struct Signals(pub u64);

impl Signals {
    pub(crate) const ALL: Self = Self(u64::MAX);

    /// Those that an instruction can raise. The kernel ends a process that has such a one blocked.
    pub(crate) const FAULTS: Self = Self::only(libc::SIGSEGV)
        .and(libc::SIGBUS)
        .and(libc::SIGFPE)
        .and(libc::SIGILL)
        .and(libc::SIGTRAP)
        .and(libc::SIGSYS);

    /// Those that can wait. `setuid` in another thread needs an answer to the one that is left out.
    pub(super) const PATIENT: Self = Self(!Self::FAULTS.and(SIGCANCEL + 1).0);

    pub(crate) const fn only(signal: c_int) -> Self {
        match signal {
            1..=64 => Self(1 << (signal - 1)),
            _ => Self(0),
        }
    }

    const fn and(self, signal: c_int) -> Self {
        Self(self.0 | Self::only(signal).0)
    }

    pub(crate) fn contains(self, signal: c_int) -> bool {
        self.0 & Self::only(signal).0 != 0
    }

    /// glibc's sets are longer, but the kernel reads and writes the first word only.
    pub(crate) fn of(set: &sigset_t) -> Self {
        // SAFETY: a set is an array of words.
        Self(unsafe { std::ptr::from_ref(set).cast::<u64>().read() })
    }

    pub(crate) fn write_to(self, set: &mut sigset_t) {
        // SAFETY: a set is an array of words.
        unsafe { std::ptr::from_mut(set).cast::<u64>().write(self.0) };
    }

    /// Changes the thread's mask as `sigprocmask` does with `how`, glibc's own signals included,
    /// and gives the old one.
    pub(crate) fn apply(self, how: c_int) -> Self {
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

/// `SIGINT`, or `signal 40`.
pub(crate) fn name(signal: c_int) -> String {
    const NAMES: &str = "HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM \
        STKFLT CHLD CONT STOP TSTP TTIN TTOU URG XCPU XFSZ VTALRM PROF WINCH IO PWR SYS";
    match NAMES.split(' ').nth((signal as usize).wrapping_sub(1)) {
        Some(name) => format!("SIG{name}"),
        None => format!("signal {signal}"),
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
