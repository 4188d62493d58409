//! Virtual time: what the program's clocks say under exploration.
//!
//! Each clock starts at the next whole second of the real one, and all then move together.

use std::ffi::c_int;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use libc::{clockid_t, timespec};
use rustix::time::{ClockId, clock_gettime};

use super::Step;
use super::actor::Actor;

/// Nanoseconds, as a length of time or since the start of the process.
pub(super) type Nanos = u64;

pub(super) const MICROSECOND: Nanos = 1000;
pub(super) const MILLISECOND: Nanos = 1000 * MICROSECOND;
pub(super) const SECOND: Nanos = 1000 * MILLISECOND;

/// Over a century. A later deadline is this one.
const END: Nanos = 1 << 62;

static ELAPSED: AtomicU64 = AtomicU64::new(0);

/// The clocks that are virtual, each with the real one that it starts from. Those of processor time
/// stay real.
const CLOCKS: [(clockid_t, ClockId); 6] = [
    (libc::CLOCK_REALTIME, ClockId::Realtime),
    (libc::CLOCK_REALTIME_COARSE, ClockId::Realtime),
    (libc::CLOCK_MONOTONIC, ClockId::Monotonic),
    (libc::CLOCK_MONOTONIC_COARSE, ClockId::Monotonic),
    (libc::CLOCK_MONOTONIC_RAW, ClockId::MonotonicRaw),
    (libc::CLOCK_BOOTTIME, ClockId::Boottime),
];

/// The second at which each started.
static STARTS: [AtomicI64; CLOCKS.len()] = [const { AtomicI64::new(0) }; CLOCKS.len()];

pub(super) fn start() {
    for (index, (_, real)) in CLOCKS.iter().enumerate() {
        let twin = CLOCKS[..index].iter().position(|it| it.1 == *real);
        let second = twin.map_or_else(|| clock_gettime(*real).tv_sec + 1, start_of);
        STARTS[index].store(second, Ordering::Relaxed);
    }
}

fn start_of(index: usize) -> i64 {
    STARTS[index].load(Ordering::Relaxed)
}

fn index_of(clock: clockid_t) -> Option<usize> {
    CLOCKS.iter().position(|it| it.0 == clock)
}

pub(super) fn elapsed() -> Nanos {
    ELAPSED.load(Ordering::Relaxed)
}

pub(super) fn advance_by(time: Nanos) {
    ELAPSED.fetch_add(time, Ordering::Relaxed);
}

/// Time never goes back.
pub(super) fn advance_to(moment: Nanos) {
    ELAPSED.fetch_max(moment, Ordering::Relaxed);
}

pub(crate) fn real() -> Nanos {
    let now = clock_gettime(ClockId::Monotonic);
    nanos(now.tv_sec, now.tv_nsec)
}

pub(super) fn nanos(seconds: i64, nanos: i64) -> Nanos {
    (i128::from(seconds) * i128::from(SECOND) + i128::from(nanos)).clamp(0, END.into()) as Nanos
}

pub(super) fn split(time: Nanos) -> timespec {
    timespec {
        tv_sec: (time / SECOND) as i64,
        tv_nsec: (time % SECOND) as i64,
    }
}

/// A virtual moment and the real one, from which virtual time can keep pace with real time.
#[derive(Clone, Copy, Default)]
pub(super) struct Mark {
    elapsed: Nanos,
    real: Nanos,
}

impl Mark {
    pub(super) fn now() -> Self {
        Self::at(real())
    }

    pub(super) fn at(real: Nanos) -> Self {
        let elapsed = elapsed();
        Self { elapsed, real }
    }

    /// The virtual moment that goes with the real present.
    pub(super) fn caught_up(self) -> Nanos {
        self.elapsed + real().saturating_sub(self.real)
    }
}

/// What `clock` says, if it is virtual. Reading it is a step, so a loop that waits for it ends.
#[inline(always)]
pub(crate) fn now(clock: clockid_t) -> Option<timespec> {
    #[cold]
    fn read(clock: clockid_t) -> Option<timespec> {
        let start = start_of(index_of(clock)?);
        // The monitor sees to it that time passes in calls that take no steps.
        crate::thread::Thread::try_with(|_| crate::watch::start());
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
pub(crate) fn has_waited(time: std::time::Duration) {
    // If the monitor has noticed the wait, the time is made up for when the thread comes back.
    let is_unnoticed = |actor: &Actor| !actor.is_outside.load(Ordering::SeqCst);
    if super::is_on() && Actor::current().is_some_and(is_unnoticed) {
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
pub(crate) struct Limit {
    reckoning: Reckoning,
    /// Null for none.
    time: *const timespec,
}

impl Limit {
    pub(crate) const NONE: Self = Self::after(std::ptr::null());

    pub(crate) const fn on(clock: clockid_t, time: *const timespec) -> Self {
        let reckoning = Reckoning::On(clock);
        Self { reckoning, time }
    }

    pub(crate) const fn realtime(time: *const timespec) -> Self {
        Self::on(libc::CLOCK_REALTIME, time)
    }

    /// For a lock, a condition or a semaphore, which take two clocks and refuse the rest.
    pub(crate) const fn on_chosen(clock: clockid_t, time: *const timespec) -> Self {
        match clock {
            libc::CLOCK_REALTIME | libc::CLOCK_MONOTONIC => Self::on(clock, time),
            _ => Self::on(libc::CLOCK_THREAD_CPUTIME_ID, time),
        }
    }

    /// Only glibc knows a condition's clock. The two lie decades apart, so it is the nearer.
    pub(crate) const fn on_either(time: *const timespec) -> Self {
        let reckoning = Reckoning::OnEither;
        Self { reckoning, time }
    }

    pub(crate) const fn after(time: *const timespec) -> Self {
        let reckoning = Reckoning::FromNow;
        Self { reckoning, time }
    }

    pub(crate) fn time(self) -> *const timespec {
        self.time
    }

    pub(crate) fn is_timed(self) -> bool {
        !self.time.is_null()
    }

    /// Waits with `controlled`, which is given the virtual deadline. In a normal run, or if that
    /// declines, it waits with `real`, which is given the limit in real time.
    ///
    /// # Safety
    ///
    /// The time is null or can be read.
    #[inline(always)]
    pub(crate) unsafe fn wait(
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
