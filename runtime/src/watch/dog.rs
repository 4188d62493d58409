//! The watchdog's thread. It starts when a thread first blocks, and ends before the last thread
//! does, so that the process still ends with that one.

use std::ffi::c_void;
use std::ptr::{null_mut, without_provenance_mut};
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use rustix::thread::futex;
use rustix::time::Timespec;

use super::deadlock::{self, Detector};
use super::{Blocked, snapshot};
use crate::explore::{self, Monitor, Sight};
use crate::report::{self, Warning};
use crate::sys::latch::Backoff;
use crate::sys::lock;
use crate::thread::{self, REGISTRY};

/// A deadlock is reported when it looks the same on two rounds with a look at the kernel, which
/// follow the round that first saw its notices.
const ROUND: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 250_000_000,
};

const ABSENT: u32 = 0;
const WATCHING: u32 = 1;
const SNAPSHOT_WANTED: u32 = 2;
const LEAVING: u32 = 3;

static STATE: AtomicU32 = AtomicU32::new(ABSENT);
static HANDLE: AtomicU64 = AtomicU64::new(0);
static KERNEL_ID: AtomicI32 = AtomicI32::new(0);

/// How many of the program's threads have started and not ended.
static THREADS: AtomicUsize = AtomicUsize::new(0);

fn change_state(from: u32, to: u32) -> bool {
    let changed = STATE
        .compare_exchange(from, to, Ordering::AcqRel, Ordering::Acquire)
        .is_ok();
    if changed {
        lock::wake(&STATE, 1);
    }
    changed
}

/// Called by a busy thread.
#[inline]
pub(crate) fn start() {
    if STATE.load(Ordering::Relaxed) == ABSENT && change_state(ABSENT, WATCHING) {
        // The new thread inherits the mask that blocks every signal.
        report::unobserved(|| {
            let (mut handle, now) = (0, without_provenance_mut(explore::real_time() as usize));
            // SAFETY: `watch` takes its argument as a number.
            match unsafe { libc::pthread_create(&mut handle, std::ptr::null(), watch, now) } {
                0 => HANDLE.store(handle, Ordering::Release),
                _ => report::warn_later(Warning::NoWatchdog),
            }
        });
    }
}

/// The kernel's id for the watchdog, or 0 if there is none.
pub(crate) fn own_thread() -> i32 {
    let mut backoff = Backoff::default();
    while HANDLE.load(Ordering::Acquire) != 0 && KERNEL_ID.load(Ordering::Relaxed) == 0 {
        backoff.wait();
    }
    KERNEL_ID.load(Ordering::Relaxed)
}

pub(super) fn ask_for_snapshot() {
    change_state(WATCHING, SNAPSHOT_WANTED);
}

pub(crate) fn thread_started() {
    THREADS.fetch_add(1, Ordering::Relaxed);
}

/// Called by a busy thread. Tells whether it was the last.
pub(crate) fn thread_ended() -> bool {
    let is_last = THREADS.fetch_sub(1, Ordering::AcqRel) == 1;
    if is_last && change_state(WATCHING, LEAVING) {
        let handle = HANDLE.swap(0, Ordering::Acquire);
        if handle != 0 {
            // SAFETY: the handle is the watchdog's, and was taken for this one join.
            report::unobserved(|| _ = unsafe { libc::pthread_join(handle, null_mut()) });
        }
        KERNEL_ID.store(0, Ordering::Relaxed);
        STATE.store(ABSENT, Ordering::Release);
    }
    is_last
}

/// The child of a fork has one thread, and no watchdog. Called by a busy thread.
pub(crate) fn forked() {
    THREADS.store(1, Ordering::Relaxed);
    HANDLE.store(0, Ordering::Relaxed);
    KERNEL_ID.store(0, Ordering::Relaxed);
    STATE.store(ABSENT, Ordering::Relaxed);
    if snapshot::signal().is_some() {
        start();
    }
}

/// The threads that have a notice, in order of their numbers.
pub(super) fn blocked_threads() -> Vec<Blocked> {
    let registry = REGISTRY.lock();
    let blocked = registry.running().filter_map(|identity| {
        Some(Blocked {
            number: identity.number,
            notice: identity.board.notice.lock().clone()?,
            kernel_id: identity.board.kernel_id.load(Ordering::Relaxed),
        })
    });
    blocked.collect()
}

extern "C" fn watch(asked_at: *mut c_void) -> *mut c_void {
    thread::stand_aside();
    KERNEL_ID.store(
        rustix::thread::gettid().as_raw_nonzero().get(),
        Ordering::Relaxed,
    );
    let _ = rustix::thread::set_name(c"racewarden");
    let mut detector = Detector::default();
    let mut monitor = explore::is_on().then(|| Monitor::new(asked_at.addr() as u64));
    let mut last_look = Instant::now();
    loop {
        let pause = monitor.as_ref().map_or(ROUND, Monitor::pause);
        let _ = futex::wait(&STATE, futex::Flags::PRIVATE, WATCHING, Some(&pause));
        crate::record::flush();
        match STATE.load(Ordering::Acquire) {
            LEAVING => return null_mut(),
            SNAPSHOT_WANTED => {
                snapshot::take();
                STATE.store(WATCHING, Ordering::Release);
            }
            _ => {
                // A thread that is only waiting for its turn has a notice too.
                let is_due = match monitor.as_mut().map(Monitor::round) {
                    None => true,
                    Some(Sight::Progress) => false,
                    Some(Sight::Stall { is_total }) => {
                        if is_total {
                            deadlock::report_stall(THREADS.load(Ordering::Relaxed));
                        }
                        ROUND
                            .try_into()
                            .is_ok_and(|round: Duration| last_look.elapsed() >= round)
                    }
                };
                if is_due && deadlock::is_wanted() {
                    detector.look(blocked_threads(), THREADS.load(Ordering::Relaxed));
                    last_look = Instant::now();
                }
            }
        }
    }
}
