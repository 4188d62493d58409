//! Which threads can run, which wait and for what, and who has the run token.

pub(crate) mod clock;
pub(crate) mod outside;
pub(crate) mod thread;
pub(crate) mod trail;

use std::sync::atomic::{AtomicI32, Ordering};

use lock_api::{MappedMutexGuard, MutexGuard};
use racewarden_detect::thread::ThreadNumber;
use racewarden_engine::Releases;
use racewarden_engine::schedule::{Rng, Runner, Schedule, Step};
use racewarden_engine::weak::{StoreHistory, Timeline};
use racewarden_input::schedule::Token;
use racewarden_sys::flag::Flag;
use racewarden_sys::lock::{Futex, Mutex};
use racewarden_sys::{os, rank};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use clock::{MICROSECOND, MILLISECOND, Mark, Nanos};
use thread::ScheduledThread;
use trail::{Trail, Value};

pub(crate) static EXPLORING: Flag = Flag::off();

/// Whether a schedule is being followed. A normal run pays only for this test.
#[inline(always)]
pub fn is_on() -> bool {
    EXPLORING.is_on()
}

/// The process, until it has reported a failure of its own. The child of a `vfork` shares this word,
/// and is not it.
pub(crate) static YET_TO_FAIL: AtomicI32 = AtomicI32::new(0);

/// Whether the process is to report the failure that it has just met.
pub(crate) fn is_first_failure() -> bool {
    is_on()
        && YET_TO_FAIL
            .compare_exchange(os::process_id(), 0, Ordering::Relaxed, Ordering::Relaxed)
            .is_ok()
}

pub(crate) struct Store {
    pub value: Value,
    /// What it released. The object itself has that of the latest store.
    pub released: Releases,
}

/// The stores to one atomic object.
pub(crate) struct Stores {
    /// Tells the object from those that have had its address.
    pub identity: u64,
    pub history: StoreHistory<Store>,
    pub size: usize,
    /// Code that the scheduler does not control uses it, so no load of it is stale.
    pub is_exposed: bool,
}

/// For how long in all a schedule may hold up threads that could run. So a short sleep orders
/// nothing, and a generous timeout does not expire because of the scheduler.
const HOLD_UP: Nanos = 200 * MILLISECOND;

/// Only a thread that is in the runtime takes it.
pub static SCHEDULER: Mutex<Option<Scheduler>, { rank::SCHEDULER }> = Mutex::new(None);

pub(crate) fn lock() -> MappedMutexGuard<'static, Futex<{ rank::SCHEDULER }>, Scheduler> {
    MutexGuard::map(SCHEDULER.lock(), |it| {
        it.as_mut().expect("a schedule is being followed")
    })
}

/// What ends a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Key {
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
pub(crate) struct Awaited {
    pub key: Key,
    /// A wake-up applies if it has a bit in common with these.
    pub bits: u32,
    pub deadline: Option<Nanos>,
    pub is_cancellable: bool,
}

pub(crate) const ANY_BITS: u32 = u32::MAX;

impl Awaited {
    pub(crate) fn new(key: Key, deadline: Option<Nanos>) -> Self {
        Self {
            key,
            bits: ANY_BITS,
            deadline,
            is_cancellable: false,
        }
    }

    pub(crate) fn cancellable(mut self) -> Self {
        self.is_cancellable = true;
        self
    }
}

/// Why a wait has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Woke {
    Ready,
    TimedOut,
    /// A signal handler has run.
    Interrupted,
    /// The same, but one with `SA_RESTART`.
    Restarted,
    Cancelled,
}

#[derive(Clone, Copy)]
pub(crate) enum State {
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

pub(crate) struct Member {
    pub scheduled: &'static ScheduledThread,
    pub state: State,
    runner: Runner,
}

impl Member {
    pub(crate) fn awaited(&self) -> Option<&Awaited> {
        match &self.state {
            State::Waiting { awaited, .. } => Some(awaited),
            _ => None,
        }
    }

    pub(crate) fn is_runnable(&self) -> bool {
        matches!(self.state, State::Runnable(_))
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Holder {
    Thread(&'static ScheduledThread),
    /// The monitor is about to pass the run token on.
    Monitor,
    /// No thread can run until something happens outside, and time passes as it really does.
    Nobody {
        since: Mark,
    },
}

pub struct Scheduler {
    pub(crate) token: Token,
    pub(crate) step_limit: u64,
    pub(crate) schedule: Schedule,
    /// In order of their numbers.
    pub(crate) members: Vec<Member>,
    pub(crate) holder: Holder,
    /// Rises whenever a thread is heard from.
    pub(crate) pulse: u64,
    pub(crate) timeline: Timeline,
    pub(crate) trail: Trail,
    /// By the address of their object.
    pub(crate) stores: FxHashMap<usize, Stores>,
    pub(crate) entropy: Rng,
    /// Whether each page that has been waited on is shared with other processes.
    pub(crate) shared_pages: FxHashMap<usize, bool>,
    /// The process is the child of a fork.
    pub(crate) is_child: bool,
    /// The time that steps have taken since it was last made up for in real time.
    pub(crate) unpaced: Nanos,
    pub(crate) last_deadlock_check: Nanos,
}

impl Scheduler {
    pub(crate) fn new(token: Token, step_limit: u64) -> Self {
        Self {
            token,
            step_limit,
            schedule: Schedule::new(token.seed),
            members: Vec::new(),
            holder: Holder::Nobody { since: Mark::now() },
            pulse: 0,
            timeline: Timeline::default(),
            trail: Trail::default(),
            stores: FxHashMap::default(),
            entropy: Rng::new(!token.seed ^ u64::from(token.test.unwrap_or(0))),
            shared_pages: FxHashMap::default(),
            is_child: false,
            unpaced: 0,
            last_deadlock_check: 0,
        }
    }

    pub(crate) fn index_of(&self, number: ThreadNumber) -> Result<usize, usize> {
        (self.members).binary_search_by_key(&number, |member| member.scheduled.number)
    }

    pub(crate) fn member(&mut self, scheduled: &ScheduledThread) -> &mut Member {
        let index = self
            .index_of(scheduled.number)
            .expect("an scheduled is a member");
        &mut self.members[index]
    }

    pub(crate) fn enrol(&mut self, scheduled: &'static ScheduledThread) {
        let member = Member {
            scheduled,
            state: State::Runnable(Woke::Ready),
            runner: self.schedule.enrol(),
        };
        let (Ok(index) | Err(index)) = self.index_of(scheduled.number);
        self.members.insert(index, member);
    }

    pub(crate) fn has_token(&self, scheduled: &ScheduledThread) -> bool {
        matches!(self.holder, Holder::Thread(holder) if std::ptr::eq(holder, scheduled))
    }

    /// See [`Schedule::step`]. A step takes a microsecond, and longer as the run drags on or all
    /// threads spin, so that a thread that polls outlasts one that sleeps.
    pub(crate) fn step(&mut self, scheduled: &ScheduledThread, step: Step) -> Option<bool> {
        let (steps, idle_steps) = (self.schedule.steps(), self.schedule.idle_steps());
        let time = match step {
            Step::Yields => 50 * MICROSECOND,
            _ => MICROSECOND,
        } + (idle_steps + steps / 64).min(MILLISECOND);
        clock::advance_by(time);
        self.unpaced += time;
        self.pulse += 1;
        let index = self.index_of(scheduled.number).ok()?;
        (self.schedule).step(scheduled.number, &mut self.members[index].runner, step)
    }

    /// The thread's last step changed something.
    pub(crate) fn changed(&mut self, scheduled: &ScheduledThread) {
        if let Ok(index) = self.index_of(scheduled.number) {
            self.schedule.changed(&mut self.members[index].runner);
        }
    }

    /// Ends the waits that `applies` to, up to `most` of them, and tells how many.
    pub(crate) fn wake(&mut self, most: usize, applies: impl Fn(&Awaited) -> bool) -> usize {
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

    pub(crate) fn wake_all(&mut self, key: Key) {
        self.wake(usize::MAX, |awaited| awaited.key == key);
    }

    pub(crate) fn next_deadline(&self) -> Option<Nanos> {
        self.members
            .iter()
            .filter_map(|it| it.awaited()?.deadline)
            .min()
    }

    /// Ends the waits whose time has come.
    pub(crate) fn expire(&mut self) {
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

    /// Chooses who has the run token next. `current` has it, can go on, and may give way.
    pub(crate) fn dispatch(
        &mut self,
        current: Option<(&ScheduledThread, bool)>,
    ) -> Option<&'static ScheduledThread> {
        self.pulse += 1;
        self.expire();
        self.skip_time();
        let ready = self.members.iter_mut().filter(|it| it.is_runnable());
        let (threads, mut runners): (SmallVec<[_; 16]>, SmallVec<[_; 16]>) =
            ready.map(|it| (it.scheduled, &mut it.runner)).unzip();
        if threads.is_empty() {
            self.holder = Holder::Nobody { since: Mark::now() };
            return None;
        }
        let current = current.and_then(|(scheduled, gives_way)| {
            let index = threads.iter().position(|it| std::ptr::eq(*it, scheduled))?;
            Some((index, gives_way))
        });
        let next = threads[self.schedule.pick(&mut runners, current)];
        self.holder = Holder::Thread(next);
        Some(next)
    }
}
