//! What the scheduler does not control: system calls that block, code that takes no steps, signals
//! and other processes.
//!
//! The monitor takes the run token from a thread that the kernel says is asleep, or that has computed for
//! long without a step. Neither depends on how loaded the machine is. A thread comes back at its
//! next step, and before each choice any that has been woken is given the time to get there. So a
//! pipe between two threads replays as exactly as a lock does.

use std::ffi::c_int;
use std::sync::atomic::{AtomicI32, Ordering};

use racewarden_sys::kernel::{self, Status};
use racewarden_sys::signals::snapshot_signal;
use rustix::io::Errno;
use rustix::process::{WaitId, WaitIdOptions};
use rustix::time::Timespec;
use smallvec::SmallVec;

use super::clock::{self, MICROSECOND, Nanos, SECOND};
use super::thread::ScheduledThread;
use super::{Member, Scheduler, State};

/// A thread that uses this much processor time without a step may be spinning on plain memory. From
/// then on it runs beside the others.
pub(crate) const LONG_COMPUTATION: Nanos = SECOND;

/// A thread that neither runs nor sleeps, as in a slow file system, is waited for this long.
const LONG_DELAY: Nanos = 20 * SECOND;

/// The kernel's id for the thread that ended last, until it is known to be gone.
static DEPARTING: AtomicI32 = AtomicI32::new(0);

pub(crate) fn forked() {
    DEPARTING.store(0, Ordering::Relaxed);
}

pub(crate) fn timespec(time: Nanos) -> Timespec {
    let libc::timespec { tv_sec, tv_nsec } = clock::split(time);
    Timespec { tv_sec, tv_nsec }
}

pub(crate) fn nap(time: Nanos) {
    let _ = rustix::thread::nanosleep(&timespec(time));
}

pub(crate) fn processor_time(thread: c_int) -> Nanos {
    kernel::processor_time(thread).map_or(0, |time| clock::nanos(time.tv_sec, time.tv_nsec))
}

/// Whether only the process's own steps can end a wait, so that time need not really pass.
pub(crate) fn is_alone(scheduler: &Scheduler) -> bool {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    let has_children = || rustix::process::waitid(WaitId::All, options).err() != Some(Errno::CHILD);
    let is_outside = |member: &Member| matches!(member.state, State::Outside { .. });
    let has_strangers = || {
        let known = [
            crate::threads::watchdog_id(),
            DEPARTING.load(Ordering::Relaxed),
        ];
        let is_known = |id: c_int| {
            known.contains(&id)
                || scheduler
                    .members
                    .iter()
                    .any(|it| it.scheduled.kernel_id() == id)
        };
        let is_stranger = |id| !is_known(id) && !Status::of(id).is_none_or(Status::has_ended);
        kernel::threads().into_iter().flatten().any(is_stranger)
    };
    !scheduler.is_child
        && !scheduler.members.iter().any(is_outside)
        && !has_children()
        && !Status::own().is_some_and(|it| it.may_run_a_handler(snapshot_signal()))
        && !has_strangers()
}

/// The calling thread is about to leave the kernel's books.
pub(crate) fn departs(scheduled: &ScheduledThread) {
    DEPARTING.store(scheduled.kernel_id(), Ordering::Relaxed);
}

/// Waits until the thread that ended last is gone, so that its stack, its id and its robust mutexes
/// are free at the same step of every run.
pub(crate) fn await_departure() {
    let thread = DEPARTING.load(Ordering::Relaxed);
    if thread != 0 {
        // It is nearly always gone in a few microseconds, and that is cheap to ask.
        let is_gone = || kernel::processor_time(thread).is_none();
        let is_still = || Status::of(thread).is_none_or(|it| it.is_asleep() || it.has_ended());
        await_thread(thread, |round| is_gone() || round % 8 == 7 && is_still());
        DEPARTING.store(0, Ordering::Relaxed);
    }
}

/// Waits for something that `thread` is about to do. Tells whether it has done it.
fn await_thread(thread: c_int, has_done_it: impl Fn(u32) -> bool) -> bool {
    let (mut round, mut start) = (0, None);
    while !has_done_it(round) {
        let now = (processor_time(thread), clock::real());
        let start = *start.get_or_insert(now);
        if now.0.saturating_sub(start.0) > LONG_COMPUTATION || now.1 - start.1 > LONG_DELAY {
            return false;
        }
        // On a busy machine a yield would give the processor away for far longer.
        nap(10 * MICROSECOND);
        round += 1;
    }
    true
}

fn is_asleep_outside(scheduled: &ScheduledThread) -> bool {
    Status::of(scheduled.kernel_id()).is_none_or(Status::is_asleep) && !scheduled.is_inside()
}

/// Waits until each thread that was asleep outside is so still, or has come back.
pub(crate) fn settle() {
    // One may wake another, and two may keep waking each other.
    const PASSES: usize = 16;
    for _ in 0..PASSES {
        let is_asleep = |it: &&Member| {
            matches!(
                it.state,
                State::Outside {
                    is_asleep: true,
                    ..
                }
            )
        };
        let sleepers: SmallVec<[&ScheduledThread; 4]> = (super::lock()
            .members
            .iter()
            .filter(is_asleep)
            .map(|it| it.scheduled))
        .collect();
        let mut was_quiet = true;
        for scheduled in sleepers {
            let is_still =
                || !scheduled.is_outside.load(Ordering::SeqCst) || is_asleep_outside(scheduled);
            if is_still() {
                continue;
            }
            was_quiet = false;
            if !await_thread(scheduled.kernel_id(), |_| is_still()) {
                let mut scheduler = super::lock();
                if let Ok(index) = scheduler.index_of(scheduled.number)
                    && let State::Outside { is_asleep, .. } = &mut scheduler.members[index].state
                {
                    *is_asleep = false;
                }
            }
        }
        if was_quiet {
            return;
        }
    }
}
