//! Virtual time: what the program's clocks say under exploration.
//!
//! Each clock starts at the next whole second of the real one, and all then move together.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use libc::{clockid_t, timespec};
use rustix::time::{ClockId, clock_gettime};

/// Nanoseconds, as a length of time or since the start of the process.
pub(crate) type Nanos = u64;

pub(crate) const MICROSECOND: Nanos = 1000;
pub(crate) const MILLISECOND: Nanos = 1000 * MICROSECOND;
pub(crate) const SECOND: Nanos = 1000 * MILLISECOND;

/// Over a century. A later deadline is this one.
pub(crate) const END: Nanos = 1 << 62;

static ELAPSED: AtomicU64 = AtomicU64::new(0);

/// The clocks that are virtual, each with the real one that it starts from. Those of processor time
/// stay real.
pub(crate) const CLOCKS: [(clockid_t, ClockId); 6] = [
    (libc::CLOCK_REALTIME, ClockId::Realtime),
    (libc::CLOCK_REALTIME_COARSE, ClockId::Realtime),
    (libc::CLOCK_MONOTONIC, ClockId::Monotonic),
    (libc::CLOCK_MONOTONIC_COARSE, ClockId::Monotonic),
    (libc::CLOCK_MONOTONIC_RAW, ClockId::MonotonicRaw),
    (libc::CLOCK_BOOTTIME, ClockId::Boottime),
];

/// The second at which each started.
static STARTS: [AtomicI64; CLOCKS.len()] = [const { AtomicI64::new(0) }; CLOCKS.len()];

pub(crate) fn start() {
    for (index, (_, real)) in CLOCKS.iter().enumerate() {
        let twin = CLOCKS[..index].iter().position(|it| it.1 == *real);
        let second = twin.map_or_else(|| clock_gettime(*real).tv_sec + 1, start_of);
        STARTS[index].store(second, Ordering::Relaxed);
    }
}

pub(crate) fn start_of(index: usize) -> i64 {
    STARTS[index].load(Ordering::Relaxed)
}

pub(crate) fn index_of(clock: clockid_t) -> Option<usize> {
    CLOCKS.iter().position(|it| it.0 == clock)
}

pub(crate) fn elapsed() -> Nanos {
    ELAPSED.load(Ordering::Relaxed)
}

pub(crate) fn advance_by(time: Nanos) {
    ELAPSED.fetch_add(time, Ordering::Relaxed);
}

/// Time never goes back.
pub(crate) fn advance_to(moment: Nanos) {
    ELAPSED.fetch_max(moment, Ordering::Relaxed);
}

pub fn real() -> Nanos {
    let now = clock_gettime(ClockId::Monotonic);
    nanos(now.tv_sec, now.tv_nsec)
}

pub(crate) fn nanos(seconds: i64, nanos: i64) -> Nanos {
    (i128::from(seconds) * i128::from(SECOND) + i128::from(nanos)).clamp(0, END.into()) as Nanos
}

pub(crate) fn split(time: Nanos) -> timespec {
    timespec {
        tv_sec: (time / SECOND) as i64,
        tv_nsec: (time % SECOND) as i64,
    }
}

/// A virtual moment and the real one, from which virtual time can keep pace with real time.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mark {
    elapsed: Nanos,
    real: Nanos,
}

impl Mark {
    pub(crate) fn now() -> Self {
        Self::at(real())
    }

    pub(crate) fn at(real: Nanos) -> Self {
        let elapsed = elapsed();
        Self { elapsed, real }
    }

    /// The virtual moment that goes with the real present.
    pub(crate) fn caught_up(self) -> Nanos {
        self.elapsed + real().saturating_sub(self.real)
    }
}
