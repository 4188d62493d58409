//! Which threads can run, which wait and for what, and who has the turn.

use lock_api::{MappedMutexGuard, MutexGuard};
use racewarden_engine::schedule::{Dice, Runner, Schedule, Step};
use racewarden_engine::weak::Timeline;
use racewarden_report::raw::ThreadNumber;
use racewarden_report::replay::Token;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::actor::Actor;
use super::clock::{self, MICROSECOND, MILLISECOND, Mark, Nanos};
use super::outside;
use super::trail::Trail;
use crate::sys::lock::{Futex, Mutex};

/// For how long in all a schedule may hold up threads that could run. So a short sleep orders
/// nothing, and a generous timeout does not expire because of the scheduler.
const HOLD_UP: Nanos = 200 * MILLISECOND;

/// Only a busy thread takes it, and never reports or takes the registry while it has it.
pub(crate) static SCHEDULER: Mutex<Option<Scheduler>> = Mutex::new(None);

pub(super) fn lock() -> MappedMutexGuard<'static, Futex, Scheduler> {
    MutexGuard::map(SCHEDULER.lock(), |it| {
        it.as_mut().expect("a schedule is being followed")
    })
}

/// What ends a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Key {
    /// Any unlock. Each waiter then tries again.
    Lock(usize),
    /// A signal, a post or the like.
    Object(usize),
    Futex(usize),
    End(ThreadNumber),
    Time,
}

/// A wait.
#[derive(Clone, Copy)]
pub(super) struct Awaited {
    pub key: Key,
    /// A wake-up applies if it has a bit in common with these.
    pub bits: u32,
    pub deadline: Option<Nanos>,
    pub is_cancellable: bool,
}

pub(super) const ANY_BITS: u32 = u32::MAX;

impl Awaited {
    pub(super) fn new(key: Key, deadline: Option<Nanos>) -> Self {
        Self {
            key,
            bits: ANY_BITS,
            deadline,
            is_cancellable: false,
        }
    }

    pub(super) fn cancellable(mut self) -> Self {
        self.is_cancellable = true;
        self
    }
}

/// Why a wait has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Woke {
    Ready,
    TimedOut,
    /// A signal handler has run.
    Interrupted,
    /// The same, but one with `SA_RESTART`.
    Restarted,
    Cancelled,
}

#[derive(Clone, Copy)]
pub(super) enum State {
    Runnable(Woke),
    Waiting {
        awaited: Awaited,
        since: Nanos,
    },
    /// It is in code that takes no steps: asleep in the kernel, or else computing for long.
    Outside {
        since: Mark,
        is_asleep: bool,
    },
}

pub(super) struct Member {
    pub actor: &'static Actor,
    pub state: State,
    runner: Runner,
}

impl Member {
    pub(super) fn awaited(&self) -> Option<&Awaited> {
        match &self.state {
            State::Waiting { awaited, .. } => Some(awaited),
            _ => None,
        }
    }

    pub(super) fn is_runnable(&self) -> bool {
        matches!(self.state, State::Runnable(_))
    }
}

#[derive(Clone, Copy)]
pub(super) enum Holder {
    Thread(&'static Actor),
    /// The monitor is about to pass the turn on.
    Monitor,
    /// No thread can run until something happens outside, and time passes as it really does.
    Nobody {
        since: Mark,
    },
}

pub(crate) struct Scheduler {
    pub(super) token: Token,
    pub(super) step_limit: u64,
    pub(super) schedule: Schedule,
    /// In order of their numbers.
    pub(super) members: Vec<Member>,
    pub(super) holder: Holder,
    /// Rises whenever a thread is heard from.
    pub(super) pulse: u64,
    pub(super) timeline: Timeline,
    pub(super) trail: Trail,
    pub(super) entropy: Dice,
    /// Whether each page that has been waited on is shared with other processes.
    pub(super) shared_pages: FxHashMap<usize, bool>,
    /// The process is the child of a fork.
    pub(super) is_child: bool,
    /// The time that steps have taken since it was last made up for in real time.
    pub(super) unpaced: Nanos,
    pub(super) last_deadlock_check: Nanos,
}

impl Scheduler {
    pub(super) fn new(token: Token, step_limit: u64) -> Self {
        Self {
            token,
            step_limit,
            schedule: Schedule::new(token.seed),
            members: Vec::new(),
            holder: Holder::Nobody { since: Mark::now() },
            pulse: 0,
            timeline: Timeline::default(),
            trail: Trail::default(),
            entropy: Dice::new(!token.seed ^ u64::from(token.test.unwrap_or(0))),
            shared_pages: FxHashMap::default(),
            is_child: false,
            unpaced: 0,
            last_deadlock_check: 0,
        }
    }

    pub(super) fn index_of(&self, number: ThreadNumber) -> Result<usize, usize> {
        (self.members).binary_search_by_key(&number, |member| member.actor.number)
    }

    pub(super) fn member(&mut self, actor: &Actor) -> &mut Member {
        let index = self.index_of(actor.number).expect("an actor is a member");
        &mut self.members[index]
    }

    pub(super) fn enrol(&mut self, actor: &'static Actor) {
        let member = Member {
            actor,
            state: State::Runnable(Woke::Ready),
            runner: self.schedule.enrol(),
        };
        let (Ok(index) | Err(index)) = self.index_of(actor.number);
        self.members.insert(index, member);
    }

    pub(super) fn has_turn(&self, actor: &Actor) -> bool {
        matches!(self.holder, Holder::Thread(holder) if std::ptr::eq(holder, actor))
    }

    /// See [`Schedule::step`]. A step takes a microsecond, and longer as the run drags on or all
    /// threads spin, so that a thread that polls outlasts one that sleeps.
    pub(super) fn step(&mut self, actor: &Actor, step: Step) -> Option<bool> {
        let (steps, idle_steps) = (self.schedule.steps(), self.schedule.idle_steps());
        let time = match step {
            Step::Yields => 50 * MICROSECOND,
            _ => MICROSECOND,
        } + (idle_steps + steps / 64).min(MILLISECOND);
        clock::advance_by(time);
        self.unpaced += time;
        self.pulse += 1;
        let index = self.index_of(actor.number).ok()?;
        (self.schedule).step(actor.number, &mut self.members[index].runner, step)
    }

    /// The actor's last step changed something.
    pub(super) fn changed(&mut self, actor: &Actor) {
        if let Ok(index) = self.index_of(actor.number) {
            self.schedule.changed(&mut self.members[index].runner);
        }
    }

    /// Ends the waits that `applies` to, up to `most` of them, and tells how many.
    pub(super) fn wake(&mut self, most: usize, applies: impl Fn(&Awaited) -> bool) -> usize {
        let is_waiter = |member: &&mut Member| member.awaited().is_some_and(&applies);
        let mut waiters: SmallVec<[_; 8]> = self.members.iter_mut().filter(is_waiter).collect();
        let count = most.min(waiters.len());
        for left in (1..=count).rev() {
            let index = match waiters.len() {
                all if all == left => all - 1,
                all => self.schedule.waiter_to_wake(all),
            };
            waiters.remove(index).state = State::Runnable(Woke::Ready);
        }
        count
    }

    pub(super) fn wake_all(&mut self, key: Key) {
        self.wake(usize::MAX, |awaited| awaited.key == key);
    }

    pub(super) fn next_deadline(&self) -> Option<Nanos> {
        self.members
            .iter()
            .filter_map(|it| it.awaited()?.deadline)
            .min()
    }

    /// Ends the waits whose time has come.
    pub(super) fn expire(&mut self) {
        let now = clock::elapsed();
        for member in &mut self.members {
            if member
                .awaited()
                .and_then(|it| it.deadline)
                .is_some_and(|it| it <= now)
            {
                member.state = State::Runnable(Woke::TimedOut);
                self.timeline.settle();
            }
        }
    }

    /// Moves time on to the next deadline, if no thread can run or the schedule holds them up.
    fn skip_time(&mut self) {
        let Some(deadline) = self.next_deadline() else {
            return;
        };
        let wait = deadline.saturating_sub(clock::elapsed());
        let holds_up = self.members.iter().any(Member::is_runnable);
        let may_skip = !holds_up || self.trail.held_up + wait <= HOLD_UP && self.schedule.hurries();
        if may_skip && outside::is_alone(self) {
            self.trail.held_up += if holds_up { wait } else { 0 };
            clock::advance_to(deadline);
            self.expire();
        }
    }

    /// Chooses who has the turn next. `current` has it, can go on, and may give way.
    pub(super) fn dispatch(&mut self, current: Option<(&Actor, bool)>) -> Option<&'static Actor> {
        self.pulse += 1;
        self.expire();
        self.skip_time();
        let ready = self.members.iter_mut().filter(|it| it.is_runnable());
        let (actors, mut runners): (SmallVec<[_; 16]>, SmallVec<[_; 16]>) =
            ready.map(|it| (it.actor, &mut it.runner)).unzip();
        if actors.is_empty() {
            self.holder = Holder::Nobody { since: Mark::now() };
            return None;
        }
        let current = current.and_then(|(actor, gives_way)| {
            let index = actors.iter().position(|it| std::ptr::eq(*it, actor))?;
            Some((index, gives_way))
        });
        let next = actors[self.schedule.pick(&mut runners, current)];
        self.holder = Holder::Thread(next);
        Some(next)
    }
}
