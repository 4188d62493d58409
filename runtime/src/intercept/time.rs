//! Sleeps, yields and clocks. Under exploration they are steps, in virtual time.

use std::ffi::{c_int, c_uint};

use libc::{CLOCK_REALTIME, EINTR, clockid_t, time_t, timespec, timeval};
use racewarden_services::explore::{self, Limit};
use racewarden_sys::os;

use super::Call;

const NO_TIME: timespec = timespec {
    tv_sec: 0,
    tv_nsec: 0,
};

/// C11's `TIME_UTC`.
const UTC: c_int = 1;

impl Call {
    /// Sleeps until `limit`, which is `time`. `real` does that in a normal run, and `result` makes
    /// its result of 0 or `EINTR`. If a signal ends the sleep, `left` is written, unless it is null.
    ///
    /// # Safety
    ///
    /// The pointers are as `nanosleep` takes them.
    unsafe fn sleeps(
        self,
        (limit, time): (Limit, *const timespec),
        left: *mut timespec,
        result: impl Fn(c_int) -> c_int,
        mut real: impl FnMut(*const timespec) -> c_int,
        was_interrupted: impl FnOnce(c_int) -> bool,
    ) -> c_int {
        if time.is_null() {
            return real(time);
        }
        self.reads(time, size_of::<timespec>());
        // SAFETY: the caller's promise.
        let status = unsafe {
            let controlled =
                |deadline| explore::sleep(deadline, left.as_mut().unwrap_or(&mut { NO_TIME }));
            limit.wait(|deadline| controlled(deadline).map(&result), real)
        };
        if !left.is_null() && was_interrupted(status) {
            self.writes(left, size_of::<timespec>());
        }
        status
    }

    /// The call has filled in `value`, unless that is null.
    fn gives<T>(self, value: *const T) {
        if !value.is_null() {
            self.writes(value, size_of::<T>());
        }
    }
}

/// Sleeps for `time` under exploration, and gives what is left of it if a signal ends the sleep.
/// `None` in a normal run.
fn sleep_virtually(time: timespec) -> Option<Result<(), timespec>> {
    let (mut left, mut has_slept) = (NO_TIME, true);
    let controlled = |deadline| explore::sleep(deadline, &mut left);
    // SAFETY: the time is a local.
    let status = unsafe {
        Limit::after(&time).wait(controlled, |_| {
            has_slept = false;
            0
        })
    };
    has_slept.then_some(if status == 0 { Ok(()) } else { Err(left) })
}

fn is_interrupted(result: c_int) -> bool {
    result != 0 && os::errno() == EINTR
}

intercept! { call, real;
    fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int {
        call.sleeps((Limit::after(time), time), left, explore::with_errno, |time| real(time, left), is_interrupted)
    }

    fn clock_nanosleep(clock: clockid_t, flags: c_int, time: *const timespec, left: *mut timespec) -> c_int {
        let is_wall_clock = [CLOCK_REALTIME, libc::CLOCK_MONOTONIC, libc::CLOCK_BOOTTIME].contains(&clock);
        let (limit, left) = match flags & libc::TIMER_ABSTIME {
            0 if is_wall_clock => (Limit::after(time), left),
            0 => (Limit::on(libc::CLOCK_THREAD_CPUTIME_ID, time), left),
            _ => (Limit::on(clock, time), std::ptr::null_mut()),
        };
        call.sleeps((limit, time), left, |error| error, |time| real(clock, flags, time, left), |error| error == EINTR)
    }

    fn thrd_sleep(time: *const timespec, left: *mut timespec) -> c_int {
        let result = |error| -c_int::from(error != 0);
        call.sleeps((Limit::after(time), time), left, result, |time| real(time, left), |result| result == -1)
    }

    fn usleep(micros: c_uint) -> c_int {
        let time = timespec { tv_sec: (micros / 1_000_000).into(), tv_nsec: i64::from(micros % 1_000_000) * 1000 };
        match sleep_virtually(time) {
            Some(outcome) => explore::with_errno(outcome.map_or(EINTR, |()| 0)),
            None => real(micros),
        }
    }

    fn sleep(seconds: c_uint) -> c_uint {
        match sleep_virtually(timespec { tv_sec: seconds.into(), tv_nsec: 0 }) {
            Some(Ok(())) => 0,
            Some(Err(left)) => {
                explore::with_errno(EINTR);
                left.tv_sec as c_uint
            }
            None => real(seconds),
        }
    }

    fn sched_yield() -> c_int {
        if explore::yields() { 0 } else { real() }
    }

    fn thrd_yield() {
        if !explore::yields() {
            real();
        }
    }

    fn clock_gettime(clock: clockid_t, time: *mut timespec) -> c_int {
        let status = real(clock, time);
        if status == 0 {
            if let Some(now) = explore::now(clock) {
                *time = now;
            }
            call.gives(time);
        }
        status
    }

    fn timespec_get(time: *mut timespec, base: c_int) -> c_int {
        let status = real(time, base);
        if status == UTC && let Some(now) = explore::now(CLOCK_REALTIME) {
            *time = now;
        }
        if status != 0 {
            call.gives(time);
        }
        status
    }

    fn gettimeofday(time: *mut timeval, zone: *mut [c_int; 2]) -> c_int {
        let status = real(time, zone);
        if status == 0 {
            if !time.is_null() && let Some(now) = explore::now(CLOCK_REALTIME) {
                *time = timeval { tv_sec: now.tv_sec, tv_usec: now.tv_nsec / 1000 };
            }
            call.gives(time);
            call.gives(zone);
        }
        status
    }

    fn time(copy: *mut time_t) -> time_t {
        let mut seconds = real(copy);
        if let Some(now) = explore::now(CLOCK_REALTIME) {
            seconds = now.tv_sec;
            if let Some(copy) = copy.as_mut() {
                *copy = seconds;
            }
        }
        call.gives(copy);
        seconds
    }
}
