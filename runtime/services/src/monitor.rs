//! Passes the run token on: after a thread's step, or for the watchdog when its holder takes none.

use std::ffi::c_int;
use std::sync::atomic::Ordering;

use racewarden_sys::kernel::Status;
use rustix::time::Timespec;

use crate::deadlock;
use crate::report::REPORTER;
use crate::rust_locks::frames::SYMBOLIZER;
use crate::scheduler::clock::{self, MICROSECOND, MILLISECOND, Mark, Nanos, SECOND};
use crate::scheduler::outside::{
    LONG_COMPUTATION, await_departure, is_alone, processor_time, settle, timespec,
};
use crate::scheduler::thread::ScheduledThread;
use crate::scheduler::{self, Holder, Member, Scheduler, State};

/// Threads that have waited for each other this long are deadlocked, whatever the rest do. Until
/// then another thread may yet unlock for one of them.
const STUCK: Nanos = SECOND;

/// Gives the run token to the thread that the schedule chooses, which may be the caller. That is in the runtime.
pub(crate) fn pass(current: Option<(&ScheduledThread, bool)>) {
    settle();
    look_for_deadlock();
    let next = scheduler::lock().dispatch(current);
    next.inspect(|next| next.give_token());
}

fn look_for_deadlock() {
    let (mut scheduler, now) = (scheduler::lock(), clock::elapsed());
    if now - scheduler.last_deadlock_check < STUCK {
        return;
    }
    scheduler.last_deadlock_check = now;
    let stuck = waiting_since(&scheduler, now - STUCK);
    drop(scheduler);
    deadlock::report_cycle_among(&stuck);
}

/// The kernel's ids for the threads that have been waiting since `moment`.
pub(crate) fn waiting_since(scheduler: &Scheduler, moment: Nanos) -> Vec<c_int> {
    let is_stuck = |state| matches!(state, State::Waiting { since, .. } if since <= moment);
    let members = scheduler.members.iter().filter(|it| is_stuck(it.state));
    members.map(|it| it.scheduled.kernel_id()).collect()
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
    has_taken_token: bool,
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
    pub fn new(asked_at: Nanos) -> Self {
        Self {
            last_round: asked_at,
            ..Self::default()
        }
    }

    /// How long until the next round. A program that has blocked once is likely to again.
    pub fn pause(&self) -> Timespec {
        timespec(
            if self.has_taken_token && self.stalled_at != Some(self.pulse) {
                100 * MICROSECOND
            } else {
                MILLISECOND
            },
        )
    }

    pub fn round(&mut self) -> Sight {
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
            Holder::Thread(scheduled) if is_quiet && !scheduled.is_inside() => {
                self.look_at(scheduled)
            }
            Holder::Nobody { .. } => return self.let_time_pass(),
            _ => {}
        }
        Sight::Progress
    }

    fn look_at(&mut self, scheduled: &'static ScheduledThread) {
        let time = processor_time(scheduled.kernel_id());
        let earlier = self.processor_time.replace(time).unwrap_or(time);
        // Reading debug information is not the program's work.
        if !REPORTER.is_locked() && !SYMBOLIZER.is_locked() {
            self.computed += time.saturating_sub(earlier);
        }
        let is_asleep = || Status::of(scheduled.kernel_id()).is_some_and(Status::is_asleep);
        // It may be waiting only for a thread outside that is awake.
        let is_asleep = is_asleep() && {
            settle();
            is_asleep()
        };
        if !is_asleep && self.computed < LONG_COMPUTATION {
            return;
        }
        let mut scheduler = scheduler::lock();
        if scheduler.pulse != self.pulse || !scheduler.has_token(scheduled) || scheduled.is_inside()
        {
            return;
        }
        let since = Mark::at(self.last_heard);
        scheduler.member(scheduled).state = State::Outside { since, is_asleep };
        scheduled.is_outside.store(true, Ordering::SeqCst);
        scheduler.holder = Holder::Monitor;
        drop(scheduler);
        self.has_taken_token = true;
        pass(None);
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
            pass(None);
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
