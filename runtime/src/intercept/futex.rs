//! The futex waits of Rust's locks, of C++'s atomic waits, and of anything else that goes through
//! the C library's `syscall`. A futex orders nothing; the atomics around it do.

use std::ffi::{c_int, c_long};
use std::sync::atomic::AtomicU32;

use libc::{
    FUTEX_CMP_REQUEUE, FUTEX_REQUEUE, FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_WAKE, FUTEX_WAKE_BITSET,
    FUTEX_WAKE_OP,
};
use racewarden_services::blocking::{self, blocked_on};
use racewarden_services::explore::{self, FutexWait, Limit};

use super::Call;
use super::locks::Deadline;
use crate::fork;

/// The arguments of the system call (see futex(2)).
#[derive(Clone, Copy)]
struct Futex {
    word: usize,
    operation: c_int,
    value: u32,
    timeout: usize,
    second_word: usize,
    third_value: u32,
}

impl Futex {
    fn command(self) -> c_int {
        self.operation & libc::FUTEX_CMD_MASK
    }

    /// `None` if the kernel would refuse the wait.
    ///
    /// # Safety
    ///
    /// The word is mapped, unless it is null.
    unsafe fn wait<'a>(self) -> Option<FutexWait<'a>> {
        let bits = if self.command() == FUTEX_WAIT {
            u32::MAX
        } else {
            self.third_value
        };
        let word = Some(self.word as *const AtomicU32).filter(|it| it.is_aligned() && bits != 0)?;
        Some(FutexWait {
            // SAFETY: the caller's promise.
            word: unsafe { word.as_ref() }?,
            expected: self.value,
            bits,
            is_private: self.operation & libc::FUTEX_PRIVATE_FLAG != 0,
        })
    }

    fn limit(self) -> Limit {
        match (self.command(), self.operation & libc::FUTEX_CLOCK_REALTIME) {
            (FUTEX_WAIT, _) => Limit::after(self.timeout as Deadline),
            (_, 0) => Limit::on(libc::CLOCK_MONOTONIC, self.timeout as Deadline),
            _ => Limit::realtime(self.timeout as Deadline),
        }
    }

    /// Runs any other operation with `real`, and wakes the waiters that the scheduler has.
    #[cold]
    fn wake(self, real: impl FnOnce() -> c_long) -> c_long {
        explore::write_point();
        let count = real();
        // The kernel wakes one even if it is asked for none.
        let most = (self.value as c_int).max(1) as usize;
        let left = most.saturating_sub(count as usize);
        let woken = match self.command() {
            _ if count < 0 => 0,
            FUTEX_WAKE => explore::wake_futex(self.word, left, None),
            FUTEX_WAKE_BITSET => explore::wake_futex(self.word, left, Some(self.third_value)),
            // Those who would be moved to another word wake spuriously instead.
            FUTEX_REQUEUE | FUTEX_CMP_REQUEUE => explore::wake_futex(self.word, usize::MAX, None),
            FUTEX_WAKE_OP => [self.word, self.second_word]
                .map(|word| explore::wake_futex(word, usize::MAX, None))
                .into_iter()
                .sum(),
            _ => 0,
        };
        count + woken as c_long
    }
}

impl Call {
    /// # Safety
    ///
    /// The arguments are the program's.
    unsafe fn waits_on_futex(self, futex: Futex, mut real: impl FnMut(Deadline) -> c_int) -> c_int {
        let limit = futex.limit();
        // SAFETY: the caller's promise.
        let wait =
            || unsafe { limit.wait(|deadline| futex.wait()?.run(self.site, deadline), &mut real) };
        blocked_on(
            self.site,
            limit.is_timed(),
            |thread| blocking::futex_wait(thread, self.site, futex.word),
            wait,
        )
    }
}

intercept! { call, real;
    /// It is variadic, but its arguments are all integers. The last lies on the caller's stack, and
    /// reading it does no harm if there was none.
    fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long {
        crate::intercept::opening::before_system_call(number, a, b);
        let futex = Futex { word: a, operation: b as c_int, value: c as u32, timeout: d, second_word: e, third_value: f as u32 };
        let pass_on = || real(number, a, b, c, d, e, f);
        match number {
            libc::SYS_futex if [FUTEX_WAIT, FUTEX_WAIT_BITSET].contains(&futex.command()) => {
                call.waits_on_futex(futex, |timeout| real(number, a, b, c, timeout as usize, e, f) as c_int).into()
            }
            libc::SYS_fork => fork::forking(pass_on),
            libc::SYS_clone if a as c_int & (libc::CLONE_VM | libc::CLONE_SETTLS) == 0 => fork::forking(pass_on),
            libc::SYS_futex if explore::is_on() => futex.wake(pass_on),
            libc::SYS_sched_yield if explore::yields() => 0,
            libc::SYS_getrandom => call.fills_at_random(a as *mut u8, pass_on() as isize) as c_long,
            libc::SYS_futex => pass_on(),
            _ => call.makes_system_call(number, [a, b, c, d, e, f], pass_on),
        }
    }
}
