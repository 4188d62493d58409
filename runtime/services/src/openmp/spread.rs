//! Spreads a construct's first pieces of work over the team.
//!
//! libgomp gives a task, a section or a chunk to whichever thread asks first. With short ones that is the
//! same thread every time, which hides their races. So a thread that could take another piece pauses until
//! some other thread has come for work. A pause is a delay that any schedule could have had, and orders
//! nothing.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use racewarden_sys::cache::scatter;
use racewarden_sys::spin::Backoff;

const PAUSES_OF_A_CONSTRUCT: u8 = 12;
const LONGEST_PAUSE: Duration = Duration::from_millis(25);

/// How many pauses of the process may last that long, before it makes no more.
const MOST_FUTILE_PAUSES: u32 = 20;

/// By a hash of the construct's address.
static PAUSES: [AtomicU8; 4096] = [const { AtomicU8::new(0) }; _];
static FUTILE_PAUSES: AtomicU32 = AtomicU32::new(0);

const ONE_TURN: u64 = 1 << u32::BITS;

/// Whether the construct whose code is at `address` may pause again, which this counts.
fn may_pause(address: usize) -> bool {
    let count = &PAUSES[(scatter(address as u64) >> (u64::BITS - PAUSES.len().ilog2())) as usize];
    let add = |count| (count < PAUSES_OF_A_CONSTRUCT).then(|| count + 1);
    FUTILE_PAUSES.load(Relaxed) < MOST_FUTILE_PAUSES
        && count.try_update(Relaxed, Relaxed, add).is_ok()
}

/// One team's pauses.
#[derive(Default)]
pub struct Spread {
    /// The size of the team, or 0 if it never pauses.
    threads: AtomicU32,
    /// How many threads are pausing, and above that the number of the turn that they wait out.
    turn: AtomicU64,
    /// The threads that are inside the library, where they create no tasks.
    idle: AtomicIsize,
    /// The tasks that have been created and have not begun.
    queued: AtomicIsize,
    /// One more than the latest phase in which a thread has asked for work and got none.
    exhausted: AtomicUsize,
}

impl Spread {
    pub fn enable(&self, threads: u32) {
        self.threads.store(threads, Relaxed);
    }

    /// Ends every pause.
    fn pass(&self) {
        let next = |turn: u64| {
            (!turn.is_multiple_of(ONE_TURN)).then(|| (turn | (ONE_TURN - 1)).wrapping_add(1))
        };
        let _ = self.turn.try_update(Relaxed, Relaxed, next);
    }

    /// Waits for the next [`pass`](Self::pass), unless every other thread does, or `is_over`.
    fn pause(&self, construct: usize, is_over: impl Fn() -> bool) {
        let threads = u64::from(self.threads.load(Relaxed));
        if threads < 2 || is_over() || !may_pause(construct) {
            return;
        }
        let join = |turn| (turn % ONE_TURN + 1 < threads).then_some(turn + 1);
        let Ok(joined) = self.turn.try_update(Relaxed, Relaxed, join) else {
            return;
        };
        let is_current = |turn| turn / ONE_TURN == joined / ONE_TURN;
        let (start, mut backoff) = (Instant::now(), Backoff::default());
        while is_current(self.turn.load(Relaxed)) && !is_over() {
            if start.elapsed() > LONGEST_PAUSE {
                FUTILE_PAUSES.fetch_add(1, Relaxed);
                break;
            }
            backoff.wait();
        }
        let _ = (self.turn).try_update(Relaxed, Relaxed, |turn| is_current(turn).then(|| turn - 1));
    }

    /// The thread enters the library, or with -1 leaves it.
    pub(super) fn count_idle(&self, change: isize) {
        self.idle.fetch_add(change, Relaxed);
    }

    pub(super) fn count_queued(&self, change: isize) {
        self.queued.fetch_add(change, Relaxed);
    }

    /// The thread has queued a task, and would rather that another began it.
    pub(super) fn after_creating(&self, construct: usize, has_begun: impl Fn() -> bool) {
        self.pause(construct, has_begun);
    }

    pub(super) fn begin_task(&self) {
        self.count_idle(-1);
        self.pass();
    }

    /// The thread would rather that another took the next task. `has_siblings` says that there may be one
    /// that has not been counted.
    pub(super) fn after_task(&self, construct: usize, has_siblings: bool) {
        let is_all_idle = || self.idle.load(Relaxed) >= self.threads.load(Relaxed) as isize;
        self.pass();
        self.pause(construct, || {
            !has_siblings && self.queued.load(Relaxed) <= 0 && is_all_idle()
        });
    }

    /// The thread is about to ask for a section or a chunk.
    pub(super) fn before_asking(&self, construct: usize, phase: usize) {
        self.pass();
        self.pause(construct, || self.exhausted.load(Relaxed) > phase);
    }

    pub(super) fn note_exhausted(&self, phase: usize) {
        self.exhausted.store(phase + 1, Relaxed);
    }
}
