//! The watchdog's thread. It starts when a thread first blocks, and ends before the last thread
//! does, so that the process still ends with that one.

use std::ffi::c_void;
use std::ptr::{null_mut, without_provenance_mut};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use racewarden_sys::signals::{snapshot_signal, with_signals_blocked};
use racewarden_sys::warning::Warning;
use racewarden_sys::{lock, os};
use rustix::thread::futex;
use rustix::time::Timespec;

use crate::deadlock::{self, Detector};
use crate::monitor::{Monitor, Sight};
use crate::scheduler::{self, clock};
use crate::threads::{self, RUNNING, THREADS, WATCHDOG_HANDLE, WATCHDOG_ID};
use crate::{recorder, report, state};

/// A deadlock is reported when it looks the same on two rounds with a look at the kernel, which
/// follow the round that first saw its waits.
const ROUND: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 250_000_000,
};

const ABSENT: u32 = 0;
const WATCHING: u32 = 1;
const SNAPSHOT_WANTED: u32 = 2;
const LEAVING: u32 = 3;

static STATE: AtomicU32 = AtomicU32::new(ABSENT);

fn change_state(from: u32, to: u32) -> bool {
    let changed = STATE
        .compare_exchange(from, to, Ordering::AcqRel, Ordering::Acquire)
        .is_ok();
    if changed {
        lock::wake(&STATE, 1);
    }
    changed
}

/// The caller is in the runtime.
#[inline]
pub fn start() {
    if STATE.load(Ordering::Relaxed) == ABSENT && change_state(ABSENT, WATCHING) {
        // The new thread inherits the mask that blocks every signal.
        with_signals_blocked(|| {
            let (mut handle, now) = (0, without_provenance_mut(clock::real() as usize));
            // SAFETY: `watch` takes its argument as a number.
            match unsafe { libc::pthread_create(&mut handle, std::ptr::null(), watch, now) } {
                0 => WATCHDOG_HANDLE.store(handle, Ordering::Release),
                _ => Warning::NoWatchdog.raise(),
            }
        });
    }
}

pub(crate) fn ask_for_snapshot() {
    change_state(WATCHING, SNAPSHOT_WANTED);
}

/// The caller is in the runtime. Tells whether it was the last.
pub fn thread_ended() -> bool {
    let is_last = RUNNING.fetch_sub(1, Ordering::AcqRel) == 1;
    if is_last && change_state(WATCHING, LEAVING) {
        let handle = WATCHDOG_HANDLE.swap(0, Ordering::Acquire);
        if handle != 0 {
            // SAFETY: the handle is the watchdog's, and was taken for this one join.
            with_signals_blocked(|| _ = unsafe { libc::pthread_join(handle, null_mut()) });
        }
        WATCHDOG_ID.store(0, Ordering::Relaxed);
        STATE.store(ABSENT, Ordering::Release);
    }
    is_last
}

/// The child of a fork has one thread, and no watchdog. The caller is in the runtime.
pub fn forked() {
    RUNNING.store(1, Ordering::Relaxed);
    WATCHDOG_HANDLE.store(0, Ordering::Relaxed);
    WATCHDOG_ID.store(0, Ordering::Relaxed);
    STATE.store(ABSENT, Ordering::Relaxed);
    if snapshot_signal().is_some() {
        start();
    }
}

extern "C" fn watch(asked_at: *mut c_void) -> *mut c_void {
    state::stand_aside();
    WATCHDOG_ID.store(os::kernel_id(), Ordering::Relaxed);
    let _ = rustix::thread::set_name(c"racewarden");
    let mut detector = Detector::default();
    let mut monitor = scheduler::is_on().then(|| Monitor::new(asked_at.addr() as u64));
    let mut last_look = Instant::now();
    loop {
        let pause = monitor.as_ref().map_or(ROUND, Monitor::pause);
        let _ = futex::wait(&STATE, futex::Flags::PRIVATE, WATCHING, Some(&pause));
        recorder::flush();
        match STATE.load(Ordering::Acquire) {
            LEAVING => return null_mut(),
            SNAPSHOT_WANTED => {
                take_snapshot();
                STATE.store(WATCHING, Ordering::Release);
            }
            _ => {
                // A thread that is only waiting for the run token has posted a wait too.
                let is_due = match monitor.as_mut().map(Monitor::round) {
                    None => true,
                    Some(Sight::Progress) => false,
                    Some(Sight::Stall { is_total }) => {
                        if is_total {
                            deadlock::report_stall(RUNNING.load(Ordering::Relaxed));
                        }
                        ROUND
                            .try_into()
                            .is_ok_and(|round: Duration| last_look.elapsed() >= round)
                    }
                };
                if is_due && deadlock::is_wanted() {
                    detector.look(threads::blocked(), RUNNING.load(Ordering::Relaxed));
                    last_look = Instant::now();
                }
            }
        }
    }
}

/// How often a thread is asked, as it may be inside the runtime, and how long it gets each time.
const SNAPSHOT_TRIES: usize = 50;
const SNAPSHOT_PAUSE: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 10_000_000,
};

/// Sends the snapshot signal to each thread that has posted no wait, and reports where they all are.
fn take_snapshot() {
    for _ in 0..SNAPSHOT_TRIES {
        let table = THREADS.lock();
        let silent = table.running().filter(|info| info.slot.get().is_none());
        let silent: Vec<i32> = silent.map(|info| info.slot.kernel_id()).collect();
        drop(table);
        if silent.is_empty() {
            break;
        }
        for thread in silent {
            // SAFETY: the signal's handler is installed.
            unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, libc::SIGRTMAX()) };
        }
        let _ = rustix::thread::nanosleep(&SNAPSHOT_PAUSE);
    }
    let blocked = threads::blocked();
    report::snapshot(&blocked, &deadlock::wait_for(&blocked));
}
