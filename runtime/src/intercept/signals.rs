//! Installing handlers, sending signals, blocking them and waiting for them.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicU64, Ordering};

use libc::{SA_NODEFER, SA_RESETHAND, SA_RESTART, pid_t, pthread_t, siginfo_t, sigset_t, stack_t};
use racewarden_services::signal_stack;
use racewarden_services::signals::{self, actions};
use racewarden_sys::os;
use racewarden_sys::signals::{Signals, snapshot_signal};

use super::Call;

type Action = libc::sigaction;

/// The signals for which `siginterrupt` has turned restarting off.
static INTERRUPTING: AtomicU64 = AtomicU64::new(0);

fn set_handler(signal: c_int, handler: usize, flags: c_int) -> usize {
    let mut new = actions::action(handler, flags);
    if flags & SA_NODEFER == 0 {
        Signals::only(signal).write_to(&mut new.sa_mask);
    }
    // glibc refuses this handler, as it does signal 0.
    let signal = if handler == libc::SIG_ERR { 0 } else { signal };
    actions::exchange(signal, Some(new)).map_or(libc::SIG_ERR, |old| old.sa_sigaction)
}

fn set_lasting_handler(signal: c_int, handler: usize) -> usize {
    let interrupts = Signals(INTERRUPTING.load(Ordering::Relaxed)).contains(signal);
    set_handler(signal, handler, if interrupts { 0 } else { SA_RESTART })
}

impl Call {
    fn raises(self, signal: c_int, send: impl FnOnce() -> c_int) -> c_int {
        self.with_thread(|thread, _| signals::sends(thread, signal));
        signals::inviting(Signals::only(signal), send)
    }

    /// The signal that asks for a snapshot must reach every thread.
    ///
    /// # Safety
    ///
    /// `set` is null or a signal set.
    unsafe fn masks(
        self,
        set: *const sigset_t,
        old: *mut sigset_t,
        change: impl FnOnce(*const sigset_t) -> c_int,
    ) -> c_int {
        // SAFETY: the caller's promise.
        let mut copy = unsafe { set.as_ref() }.copied();
        if let Some(copy) = &mut copy {
            self.reads(set, size_of::<Signals>());
            let spared = Signals::only(snapshot_signal().unwrap_or(0));
            Signals(Signals::of(copy).0 & !spared.0).write_to(copy);
        }
        if !old.is_null() {
            self.writes(old, size_of::<Signals>());
        }
        signals::inviting(Signals::ALL, || {
            change(copy.as_ref().map_or(set, |copy| copy))
        })
    }

    /// # Safety
    ///
    /// `info` is null or writable, and `wait` fills it in when it gives a signal.
    unsafe fn waits_for_signal(
        self,
        info: *mut siginfo_t,
        wait: impl FnOnce(*mut siginfo_t) -> c_int,
    ) -> c_int {
        let mut own = MaybeUninit::uninit();
        let filled = if info.is_null() {
            own.as_mut_ptr()
        } else {
            info
        };
        let signal = wait(filled);
        if signal > 0 {
            // SAFETY: the caller's promise.
            self.with_thread(|thread, _| signals::receives(thread, signal, unsafe { &*filled }));
            if !info.is_null() {
                self.writes(info, size_of::<siginfo_t>());
            }
        }
        signal
    }
}

intercept! { call, real;
    fn sigaction(signal: c_int, new: *const Action, old: *mut Action) -> c_int {
        if !new.is_null() {
            call.reads(new, size_of::<usize>());
        }
        let Some(previous) = actions::exchange(signal, new.as_ref().copied()) else {
            return -1;
        };
        if !old.is_null() {
            call.writes(old, size_of::<Action>());
            *old = previous;
        }
        0
    }

    fn signal(signal: c_int, handler: usize) -> usize {
        set_lasting_handler(signal, handler)
    }

    fn bsd_signal(signal: c_int, handler: usize) -> usize {
        set_lasting_handler(signal, handler)
    }

    fn sysv_signal(signal: c_int, handler: usize) -> usize {
        set_handler(signal, handler, SA_RESETHAND | SA_NODEFER)
    }

    /// What `signal` is in strict ISO C.
    fn __sysv_signal(signal: c_int, handler: usize) -> usize {
        set_handler(signal, handler, SA_RESETHAND | SA_NODEFER)
    }

    fn sigset(signal: c_int, handler: usize) -> usize {
        const SIG_HOLD: usize = 2;
        let new = (handler != SIG_HOLD).then(|| actions::action(handler, 0));
        let Some(old) = actions::exchange(signal, new) else {
            return libc::SIG_ERR;
        };
        let how = if new.is_some() { libc::SIG_UNBLOCK } else { libc::SIG_BLOCK };
        let mask = signals::inviting(Signals::only(signal), || Signals::only(signal).apply(how));
        if mask.contains(signal) { SIG_HOLD } else { old.sa_sigaction }
    }

    fn siginterrupt(signal: c_int, interrupts: c_int) -> c_int {
        match interrupts {
            0 => INTERRUPTING.fetch_and(!Signals::only(signal).0, Ordering::Relaxed),
            _ => INTERRUPTING.fetch_or(Signals::only(signal).0, Ordering::Relaxed),
        };
        real(signal, interrupts)
    }

    fn sigaltstack(new: *const stack_t, old: *mut stack_t) -> c_int {
        signal_stack::exchange(new, old)
    }

    fn pthread_sigmask(how: c_int, set: *const sigset_t, old: *mut sigset_t) -> c_int {
        call.masks(set, old, |set| real(how, set, old))
    }

    fn sigprocmask(how: c_int, set: *const sigset_t, old: *mut sigset_t) -> c_int {
        call.masks(set, old, |set| real(how, set, old))
    }

    fn raise(signal: c_int) -> c_int {
        signals::inviting(Signals::only(signal), || real(signal))
    }

    fn kill(process: pid_t, signal: c_int) -> c_int {
        call.raises(signal, || real(process, signal))
    }

    fn killpg(group: pid_t, signal: c_int) -> c_int {
        call.raises(signal, || real(group, signal))
    }

    fn tgkill(process: pid_t, thread: pid_t, signal: c_int) -> c_int {
        call.raises(signal, || real(process, thread, signal))
    }

    fn pthread_kill(thread: pthread_t, signal: c_int) -> c_int {
        call.raises(signal, || real(thread, signal))
    }

    fn sigqueue(process: pid_t, signal: c_int, value: *mut c_void) -> c_int {
        call.raises(signal, || real(process, signal, value))
    }

    fn pthread_sigqueue(thread: pthread_t, signal: c_int, value: *mut c_void) -> c_int {
        call.raises(signal, || real(thread, signal, value))
    }

    fn sigwaitinfo(set: *const sigset_t, info: *mut siginfo_t) -> c_int {
        call.waits_for_signal(info, |info| real(set, info))
    }

    fn sigtimedwait(set: *const sigset_t, info: *mut siginfo_t, limit: *const libc::timespec) -> c_int {
        call.waits_for_signal(info, |info| real(set, info, limit))
    }

    /// The real one does not say who sent the signal.
    fn sigwait(set: *const sigset_t, signal: *mut c_int) -> c_int {
        os::keeping_errno(|| loop {
            match call.waits_for_signal(std::ptr::null_mut(), |info| libc::sigwaitinfo(set, info)) {
                -1 if os::errno() == libc::EINTR => {}
                -1 => return os::errno(),
                received => {
                    call.writes(signal, size_of::<c_int>());
                    *signal = received;
                    return 0;
                }
            }
        })
    }

    fn pthread_setcanceltype(kind: c_int, old: *mut c_int) -> c_int {
        const PTHREAD_CANCEL_ASYNCHRONOUS: c_int = 1;
        if kind == PTHREAD_CANCEL_ASYNCHRONOUS {
            call.with_thread(|_, _| actions::defer_cancellation());
        }
        real(kind, old)
    }
}
