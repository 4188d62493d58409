//! What the scheduler does not control: system calls that block, code that takes no steps, signals
//! and other processes.
//!
//! The monitor takes the turn from a thread that the kernel says is asleep, or that has computed for
//! long without a step. Neither depends on how loaded the machine is. A thread comes back at its
//! next step, and before each choice any that has been woken is given the time to get there. So a
//! pipe between two threads replays as exactly as a lock does.

use std::ffi::c_int;
use std::sync::atomic::{AtomicI32, Ordering};

use rustix::io::Errno;
use rustix::process::{WaitId, WaitIdOptions};
use rustix::time::Timespec;
use smallvec::SmallVec;

use super::actor::Actor;
use super::clock::{self, MICROSECOND, MILLISECOND, Mark, Nanos, SECOND};
use super::scheduler::{self, Holder, Member, Scheduler, State};
use super::turns;
use crate::report::REPORTER;
use crate::watch::kernel::{self, Status};

/// A thread that uses this much processor time without a step may be spinning on plain memory. From
/// then on it runs beside the others.
const LONG_COMPUTATION: Nanos = SECOND;

/// A thread that neither runs nor sleeps, as in a slow file system, is waited for this long.
const LONG_DELAY: Nanos = 20 * SECOND;

/// The kernel's id for the thread that ended last, until it is known to be gone.
static DEPARTING: AtomicI32 = AtomicI32::new(0);

pub(super) fn forked() {
    DEPARTING.store(0, Ordering::Relaxed);
}

fn timespec(time: Nanos) -> Timespec {
    let libc::timespec { tv_sec, tv_nsec } = clock::split(time);
    Timespec { tv_sec, tv_nsec }
}

pub(super) fn nap(time: Nanos) {
    let _ = rustix::thread::nanosleep(&timespec(time));
}

fn processor_time(thread: c_int) -> Nanos {
    kernel::processor_time(thread).map_or(0, |time| clock::nanos(time.tv_sec, time.tv_nsec))
}

/// Whether only the process's own steps can end a wait, so that time need not really pass.
pub(super) fn is_alone(scheduler: &Scheduler) -> bool {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    let has_children = || rustix::process::waitid(WaitId::All, options).err() != Some(Errno::CHILD);
    let is_outside = |member: &Member| matches!(member.state, State::Outside { .. });
    let has_strangers = || {
        let known = [
            crate::watch::own_thread(),
            DEPARTING.load(Ordering::Relaxed),
        ];
        let is_known = |id: c_int| {
            known.contains(&id)
                || scheduler
                    .members
                    .iter()
                    .any(|it| it.actor.kernel_id() == id)
        };
        let is_stranger = |id| !is_known(id) && !Status::of(id).is_none_or(Status::has_ended);
        kernel::threads().into_iter().flatten().any(is_stranger)
    };
    !scheduler.is_child
        && !scheduler.members.iter().any(is_outside)
        && !has_children()
        && !Status::own().is_some_and(Status::may_run_a_handler)
        && !has_strangers()
}

/// The calling thread is about to leave the kernel's books.
pub(super) fn departs(actor: &Actor) {
    DEPARTING.store(actor.kernel_id(), Ordering::Relaxed);
}

/// Waits until the thread that ended last is gone, so that its stack, its id and its robust mutexes
/// are free at the same step of every run.
pub(super) fn await_departure() {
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

fn is_asleep_outside(actor: &Actor) -> bool {
    Status::of(actor.kernel_id()).is_none_or(Status::is_asleep) && !actor.is_inside()
}

/// Waits until each thread that was asleep outside is so still, or has come back.
pub(super) fn settle() {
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
        let sleepers: SmallVec<[&Actor; 4]> = (scheduler::lock()
            .members
            .iter()
            .filter(is_asleep)
            .map(|it| it.actor))
        .collect();
        let mut was_quiet = true;
        for actor in sleepers {
            let is_still = || !actor.is_outside.load(Ordering::SeqCst) || is_asleep_outside(actor);
            if is_still() {
                continue;
            }
            was_quiet = false;
            if !await_thread(actor.kernel_id(), |_| is_still()) {
                let mut scheduler = scheduler::lock();
                if let Ok(index) = scheduler.index_of(actor.number)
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

/// What the watchdog does under exploration.
#[derive(Default)]
pub(crate) struct Monitor {
    pulse: u64,
    /// The real time of the last round, and of the last before the pulse stopped.
    last_round: Nanos,
    last_heard: Nanos,
    /// The holder's processor time at the last round, and how much it has used since its last step.
    processor_time: Option<Nanos>,
    computed: Nanos,
    /// The pulse at which it last told that nothing can run.
    stalled_at: Option<u64>,
    idle_rounds: u64,
    has_taken_turn: bool,
}

/// What a round has seen.
pub(crate) enum Sight {
    Progress,
    /// No thread can run. It `is_total` the first time that each waits for another without a limit.
    Stall {
        is_total: bool,
    },
}

impl Monitor {
    /// A monitor that was asked for at the real time `asked_at`, however long ago that is. The
    /// thread that asked may have been waiting outside ever since.
    pub(crate) fn new(asked_at: Nanos) -> Self {
        Self {
            last_round: asked_at,
            ..Self::default()
        }
    }

    /// How long until the next round. A program that has blocked once is likely to again.
    pub(crate) fn pause(&self) -> Timespec {
        timespec(
            if self.has_taken_turn && self.stalled_at != Some(self.pulse) {
                100 * MICROSECOND
            } else {
                MILLISECOND
            },
        )
    }

    pub(crate) fn round(&mut self) -> Sight {
        let now = clock::real();
        let (holder, pulse) = {
            let scheduler = scheduler::lock();
            (scheduler.holder, scheduler.pulse)
        };
        let last_round = std::mem::replace(&mut self.last_round, now);
        let is_quiet = std::mem::replace(&mut self.pulse, pulse) == pulse;
        if !is_quiet {
            self.last_heard = last_round;
            (self.processor_time, self.computed) = (None, 0);
        }
        match holder {
            Holder::Thread(actor) if is_quiet && !actor.is_inside() => self.look_at(actor),
            Holder::Nobody { .. } => return self.let_time_pass(),
            _ => {}
        }
        Sight::Progress
    }

    fn look_at(&mut self, actor: &'static Actor) {
        let time = processor_time(actor.kernel_id());
        let earlier = self.processor_time.replace(time).unwrap_or(time);
        // Reading debug information is not the program's work.
        if !REPORTER.is_locked() {
            self.computed += time.saturating_sub(earlier);
        }
        let is_asleep = || Status::of(actor.kernel_id()).is_some_and(Status::is_asleep);
        // It may be waiting only for a thread outside that is awake.
        let is_asleep = is_asleep() && {
            settle();
            is_asleep()
        };
        if !is_asleep && self.computed < LONG_COMPUTATION {
            return;
        }
        let mut scheduler = scheduler::lock();
        if scheduler.pulse != self.pulse || !scheduler.has_turn(actor) || actor.is_inside() {
            return;
        }
        let since = Mark::at(self.last_heard);
        scheduler.member(actor).state = State::Outside { since, is_asleep };
        actor.is_outside.store(true, Ordering::SeqCst);
        scheduler.holder = Holder::Monitor;
        drop(scheduler);
        self.has_taken_turn = true;
        turns::pass(None);
    }

    fn let_time_pass(&mut self) -> Sight {
        let mut scheduler = scheduler::lock();
        let Holder::Nobody { since } = scheduler.holder else {
            return Sight::Progress;
        };
        let deadline = scheduler.next_deadline();
        if let Some(deadline) = deadline {
            // What kept time from being skipped may be gone.
            self.idle_rounds += 1;
            let may_skip = self.idle_rounds.is_multiple_of(64) && is_alone(&scheduler);
            clock::advance_to(if may_skip {
                deadline
            } else {
                since.caught_up().min(deadline)
            });
            scheduler.expire();
        }
        if scheduler.members.iter().any(Member::is_runnable) {
            scheduler.holder = Holder::Monitor;
            drop(scheduler);
            turns::pass(None);
            return Sight::Progress;
        }
        let is_new = self.stalled_at.replace(scheduler.pulse) != Some(scheduler.pulse);
        let is_waiting = |member: &Member| member.awaited().is_some();
        let is_total = is_new && deadline.is_none() && scheduler.members.iter().all(is_waiting);
        drop(scheduler);
        if is_total {
            await_departure();
        }
        Sight::Stall { is_total }
    }
}
