//! How a thread takes a step, waits, starts and ends, and how the turn passes meanwhile.
//!
//! A parked thread is busy. So its signal handlers run only when it has the turn, as steps like any.

use std::ffi::c_int;
use std::sync::atomic::{AtomicU32, Ordering};

use racewarden_engine::schedule::{Dice, Step};
use racewarden_report::raw::ThreadNumber;

use super::actor::Actor;
use super::clock::{self, MILLISECOND, Mark, Nanos, SECOND};
use super::outside;
use super::scheduler::{self, Awaited, Holder, Key, Scheduler, State, Woke};
use crate::sys::lock;
use crate::thread::Thread;
use crate::{report, watch};

/// While anything outside may matter, steps are not let get further ahead of real time than this.
const LEAD: Nanos = 10 * MILLISECOND;

/// Threads that have waited for each other this long are deadlocked, whatever the rest do. Until
/// then another thread may yet unlock for one of them.
const STUCK: Nanos = SECOND;

/// Runs `task` as the runtime, so that a signal handler takes none of its locks meanwhile.
pub(super) fn busy<R>(task: impl FnOnce() -> R) -> Option<R> {
    Thread::try_with(|_| task())
}

/// Runs `task` once the calling thread has the turn. `None` if the thread is not under control.
fn with_turn<R>(task: impl FnOnce(&Thread, &'static Actor) -> R) -> Option<R> {
    Thread::try_with(|thread| {
        let actor = match Actor::is_new() {
            // This is a signal handler on a thread whose creator, with the turn, awaits its arrival.
            true if thread.identity.origin.is_some() => return None,
            true => adopt(thread.identity.number),
            false => Actor::current()?,
        };
        Some(actor.inside(|| {
            if !come_back(actor) {
                await_turn(actor);
            }
            task(thread, actor)
        }))
    })?
}

/// Gives the main thread the first turn.
pub(super) fn begin() {
    with_turn(|_, _| {});
}

/// The main thread, or one that the C library started, comes in as if from outside.
fn adopt(number: ThreadNumber) -> &'static Actor {
    let (actor, mut scheduler) = (Actor::begin(number), scheduler::lock());
    scheduler.enrol(actor);
    if !matches!(scheduler.holder, Holder::Nobody { .. }) {
        scheduler.member(actor).state = State::Outside {
            since: Mark::now(),
            is_asleep: false,
        };
    } else {
        scheduler.holder = Holder::Thread(actor);
    }
    actor
}

/// Tells whether the actor has the turn. If not, it will be given it.
fn come_back(actor: &'static Actor) -> bool {
    let mut scheduler = scheduler::lock();
    scheduler.pulse += 1;
    if let State::Outside { since, .. } = scheduler.member(actor).state {
        clock::advance_to(since.caught_up());
        scheduler.timeline.settle();
        scheduler.member(actor).state = State::Runnable(Woke::Ready);
        actor.is_outside.store(false, Ordering::SeqCst);
        let has_turn = matches!(scheduler.holder, Holder::Nobody { .. });
        if has_turn {
            scheduler.holder = Holder::Thread(actor);
        }
        return has_turn;
    }
    true
}

fn await_turn(actor: &Actor) {
    let _ = actor.park(false);
    outside::await_departure();
}

/// Gives the turn to the thread that the schedule chooses, which may be the caller. That is busy.
pub(super) fn pass(current: Option<(&Actor, bool)>) {
    outside::settle();
    look_for_deadlock();
    let next = scheduler::lock().dispatch(current);
    next.inspect(|next| next.give_turn());
}

fn look_for_deadlock() {
    let (mut scheduler, now) = (scheduler::lock(), clock::elapsed());
    if now - scheduler.last_deadlock_check < STUCK {
        return;
    }
    scheduler.last_deadlock_check = now;
    let stuck = waiting_since(&scheduler, now - STUCK);
    drop(scheduler);
    watch::report_cycle_among(&stuck);
}

/// The kernel's ids for the threads that have been waiting since `moment`.
fn waiting_since(scheduler: &Scheduler, moment: Nanos) -> Vec<c_int> {
    let is_stuck = |state| matches!(state, State::Waiting { since, .. } if since <= moment);
    let members = scheduler.members.iter().filter(|it| is_stuck(it.state));
    members.map(|it| it.actor.kernel_id()).collect()
}

/// Comes before a step, and returns when it is the calling thread's to take. Tells whether the
/// thread is under control, which it is not once it has run its last destructor.
#[cold]
pub(crate) fn step(step: Step) -> bool {
    let take = |thread: &Thread, actor| {
        if offer_turn(thread, actor, step) {
            await_turn(actor);
        }
    };
    with_turn(take).is_some()
}

/// Tells whether the turn was passed, if only to the actor itself.
fn offer_turn(thread: &Thread, actor: &Actor, step: Step) -> bool {
    let mut scheduler = scheduler::lock();
    if scheduler.schedule.steps() >= scheduler.step_limit {
        let waiting = waiting_since(&scheduler, Nanos::MAX);
        drop(scheduler);
        watch::report_cycle_among(&waiting);
        report::cut_short();
    }
    // The step, or the signal that led to it, may order more than the clocks will know.
    if thread.ignoring_sync != 0 || thread.handling != 0 {
        scheduler.timeline.settle();
    }
    let gives_way = scheduler.step(actor, step);
    let lead = (scheduler.unpaced >= LEAD).then(|| std::mem::take(&mut scheduler.unpaced));
    let lead = lead.filter(|_| !outside::is_alone(&scheduler));
    drop(scheduler);
    if let Some(lead) = lead {
        outside::nap(lead);
    }
    gives_way
        .inspect(|&gives_way| pass(Some((actor, gives_way))))
        .is_some()
}

/// Waits, if `must_wait` says so. That runs under the scheduler's lock, so no wake-up is lost.
/// `None` if it said no.
pub(super) fn wait(
    awaited: Awaited,
    must_wait: impl FnOnce(&mut Scheduler) -> bool,
) -> Option<Woke> {
    with_turn(|_, actor| {
        let mut scheduler = scheduler::lock();
        if !must_wait(&mut scheduler) {
            return None;
        }
        let since = clock::elapsed();
        scheduler.member(actor).state = State::Waiting { awaited, since };
        drop(scheduler);
        watch::start();
        pass(None);
        match actor.park(true) {
            Ok(()) => outside::await_departure(),
            Err(woke) => {
                end_wait(scheduler::lock().member(actor), woke);
                await_turn(actor);
            }
        }
        match scheduler::lock().member(actor).state {
            State::Runnable(woke) => Some(woke),
            _ => Some(Woke::Ready),
        }
    })?
}

pub(super) fn end_wait(member: &mut scheduler::Member, woke: Woke) {
    if member.awaited().is_some() {
        member.state = State::Runnable(woke);
    }
}

/// A thread that is being created. Its creator waits for it, so that the two never run at once.
#[derive(Default)]
pub(crate) struct Newcomer {
    has_arrived: AtomicU32,
}

impl Newcomer {
    /// `None` unless the calling thread, the creator, is under control.
    #[inline]
    pub(crate) fn expected() -> Option<Self> {
        (super::is_on() && step(Step::Changes)).then(Self::default)
    }

    /// Called by the creator, once the thread exists.
    pub(crate) fn welcome(&self) {
        with_turn(|_, _| {
            watch::start();
            while self.has_arrived.load(Ordering::Acquire) == 0 {
                lock::sleep_while(&self.has_arrived, 0);
            }
        });
        step(Step::Changes);
    }

    /// Called by the new thread before its routine. Returns when it has the turn.
    ///
    /// # Safety
    ///
    /// The creator keeps `this` until its `welcome` returns.
    pub(crate) unsafe fn arrive(this: *const Self) {
        Thread::try_with(|thread| {
            let actor = Actor::begin(thread.identity.number);
            actor.inside(|| {
                scheduler::lock().enrol(actor);
                // SAFETY: the creator waits for this store. A wake-up of memory that has since been
                // put to another use is a spurious one, which every waiter on a futex must bear.
                unsafe {
                    (*this).has_arrived.store(1, Ordering::Release);
                    lock::wake(&(*this).has_arrived, 1);
                }
                await_turn(actor);
            });
        });
    }
}

/// The calling thread has run its last destructor, and gives up the turn for good.
#[cold]
pub(crate) fn thread_ends() {
    let leave = |actor: &'static Actor| {
        let mut scheduler = scheduler::lock();
        // The last thread goes on to run the exit handlers.
        if scheduler.members.len() == 1 {
            return;
        }
        scheduler
            .members
            .retain(|it| !std::ptr::eq(it.actor, actor));
        // The kernel is about to free the robust mutexes that it holds.
        let applies = |key| key == Key::End(actor.number) || matches!(key, Key::Lock(_));
        scheduler.wake(usize::MAX, |awaited| applies(awaited.key));
        Actor::end();
        outside::departs(actor);
        drop(scheduler);
        pass(None);
    };
    with_turn(|_, actor| leave(actor));
}

pub(super) fn forked() {
    let (mut scheduler, survivor) = (scheduler::lock(), Actor::current());
    let is_survivor = |actor| survivor.is_some_and(|it| std::ptr::eq(it, actor));
    scheduler.members.retain(|it| is_survivor(it.actor));
    scheduler.holder = survivor.map_or(Holder::Nobody { since: Mark::now() }, Holder::Thread);
    if let Some(survivor) = survivor {
        survivor.note_ids();
        survivor.is_outside.store(false, Ordering::SeqCst);
        scheduler.member(survivor).state = State::Runnable(Woke::Ready);
    }
    scheduler.is_child = true;
    let steps = scheduler.schedule.steps();
    let pid = rustix::process::getpid().as_raw_nonzero().get() as u64;
    // Siblings that are forked with no step in between must still differ.
    scheduler.entropy = Dice::new(scheduler.entropy.nth(steps) ^ pid);
    outside::forked();
}
