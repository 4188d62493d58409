//! The program's readings of virtual time, and the time limits of its waits.

use std::ffi::c_int;
use std::sync::atomic::Ordering;

use libc::{clockid_t, timespec};
use rustix::time::{ClockId, clock_gettime};

use super::Step;
use crate::scheduler::clock::{
    CLOCKS, END, MICROSECOND, Mark, Nanos, SECOND, advance_by, advance_to, elapsed, index_of,
    nanos, split, start_of,
};
use crate::scheduler::thread::ScheduledThread;
use crate::{entry, watchdog};

/// What `clock` says, if it is virtual. Reading it is a step, so a loop that waits for it ends.
#[inline(always)]
pub fn now(clock: clockid_t) -> Option<timespec> {
    #[cold]
    fn read(clock: clockid_t) -> Option<timespec> {
        let start = start_of(index_of(clock)?);
        // The monitor sees to it that time passes in calls that take no steps.
        entry::try_with(|_| watchdog::start());
        if !super::step(Step::Looks) {
            advance_by(MICROSECOND);
        }
        let mut time = split(elapsed());
        time.tv_sec += start;
        Some(time)
    }
    super::is_on().then(|| read(clock))?
}

/// A call that the scheduler does not control, such as `poll`, has waited out its limit of `time`.
#[inline(always)]
pub fn has_waited(time: std::time::Duration) {
    // If the monitor has noticed the wait, the time is made up for when the thread comes back.
    let is_unnoticed = |scheduled: &ScheduledThread| !scheduled.is_outside.load(Ordering::SeqCst);
    if super::is_on() && ScheduledThread::current().is_some_and(is_unnoticed) {
        advance_by(time.as_nanos().min(END.into()) as Nanos);
    }
}

#[derive(Clone, Copy)]
enum Reckoning {
    On(clockid_t),
    /// On the clock that a condition variable was made with.
    OnEither,
    FromNow,
}

/// The time limit of a wait, as the program gave it.
#[derive(Clone, Copy)]
pub struct Limit {
    reckoning: Reckoning,
    /// Null for none.
    time: *const timespec,
}

impl Limit {
    pub const NONE: Self = Self::after(std::ptr::null());

    pub const fn on(clock: clockid_t, time: *const timespec) -> Self {
        let reckoning = Reckoning::On(clock);
        Self { reckoning, time }
    }

    pub const fn realtime(time: *const timespec) -> Self {
        Self::on(libc::CLOCK_REALTIME, time)
    }

    /// For a lock, a condition or a semaphore, which take two clocks and refuse the rest.
    pub const fn on_chosen(clock: clockid_t, time: *const timespec) -> Self {
        match clock {
            libc::CLOCK_REALTIME | libc::CLOCK_MONOTONIC => Self::on(clock, time),
            _ => Self::on(libc::CLOCK_THREAD_CPUTIME_ID, time),
        }
    }

    /// Only glibc knows a condition's clock. The two lie decades apart, so it is the nearer.
    pub const fn on_either(time: *const timespec) -> Self {
        let reckoning = Reckoning::OnEither;
        Self { reckoning, time }
    }

    pub const fn after(time: *const timespec) -> Self {
        let reckoning = Reckoning::FromNow;
        Self { reckoning, time }
    }

    pub fn time(self) -> *const timespec {
        self.time
    }

    pub fn is_timed(self) -> bool {
        !self.time.is_null()
    }

    /// Waits with `controlled`, which is given the virtual deadline. In a normal run, or if that
    /// declines, it waits with `real`, which is given the limit in real time.
    ///
    /// # Safety
    ///
    /// The time is null or can be read.
    #[inline(always)]
    pub unsafe fn wait(
        self,
        mut controlled: impl FnMut(Option<Nanos>) -> Option<c_int>,
        mut real: impl FnMut(*const timespec) -> c_int,
    ) -> c_int {
        if !super::is_on() {
            return real(self.time);
        }
        // SAFETY: the caller's promise.
        self.explore(
            unsafe { self.time.as_ref() }.copied(),
            &mut controlled,
            &mut real,
        )
    }

    #[cold]
    fn explore(
        self,
        time: Option<timespec>,
        controlled: &mut dyn FnMut(Option<Nanos>) -> Option<c_int>,
        real: &mut dyn FnMut(*const timespec) -> c_int,
    ) -> c_int {
        let Some(time) = time else {
            return controlled(None).unwrap_or_else(|| real(self.time));
        };
        // The real function knows how to refuse it.
        let Some((deadline, clock)) = self.deadline(time) else {
            return real(self.time);
        };
        controlled(Some(deadline)).unwrap_or_else(|| {
            let origin = clock.map(clock_gettime).unwrap_or_default();
            let (mark, left) = (Mark::now(), deadline.saturating_sub(elapsed()));
            let status = real(&split(nanos(origin.tv_sec, origin.tv_nsec) + left));
            advance_to(mark.caught_up().min(deadline));
            status
        })
    }

    /// The virtual deadline, and the real clock of a limit that is absolute.
    fn deadline(self, time: timespec) -> Option<(Nanos, Option<ClockId>)> {
        if !(0..SECOND as i64).contains(&time.tv_nsec) {
            return None;
        }
        let index = match self.reckoning {
            Reckoning::FromNow => {
                let deadline = (elapsed() + nanos(time.tv_sec, time.tv_nsec)).min(END);
                return (time.tv_sec >= 0).then_some((deadline, None));
            }
            Reckoning::On(clock) => index_of(clock)?,
            Reckoning::OnEither => [libc::CLOCK_REALTIME, libc::CLOCK_MONOTONIC]
                .into_iter()
                .filter_map(index_of)
                .min_by_key(|&index| start_of(index).abs_diff(time.tv_sec))?,
        };
        let seconds = time.tv_sec.saturating_sub(start_of(index));
        Some((nanos(seconds, time.tv_nsec), Some(CLOCKS[index].1)))
    }
}
