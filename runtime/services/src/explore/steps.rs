//! How a thread takes a step, waits, starts and ends, and how the run token passes meanwhile.
//!
//! A parked thread is in the runtime. So its signal handlers run only when it has the run token, as steps like any.

use std::sync::atomic::{AtomicU32, Ordering};

use racewarden_detect::ignore::{self, Ignored};
use racewarden_detect::thread::ThreadNumber;
use racewarden_engine::schedule::{Rng, Step};
use racewarden_sys::{lock, os};

use crate::monitor::{pass, waiting_since};
use crate::scheduler::clock::{self, MILLISECOND, Mark, Nanos};
use crate::scheduler::thread::ScheduledThread;
use crate::scheduler::{self, Awaited, Holder, Key, Scheduler, State, Woke, outside};
use crate::{deadlock, entry, report, watchdog};

/// While anything outside may matter, steps are not let get further ahead of real time than this.
const LEAD: Nanos = 10 * MILLISECOND;

/// Runs `task` as the runtime, so that a signal handler takes none of its locks meanwhile.
pub(super) fn in_runtime<R>(task: impl FnOnce() -> R) -> Option<R> {
    entry::try_with(|_| task())
}

/// Runs `task` once the calling thread has the run token. `None` if the thread is not under control.
///
/// The task is told whether the step, or the signal that led to it, may order more than the clocks will
/// know. It has no reference to the thread's state, so a snapshot may use that while it is parked.
fn with_token<R>(task: impl FnOnce(bool, &'static ScheduledThread) -> R) -> Option<R> {
    entry::try_enter(|entered| {
        let thread = entered.thread();
        let orders_unseen = ignore::is_in(thread, Ignored::Synchronisation) || thread.handling != 0;
        let scheduled = match ScheduledThread::is_new() {
            // This is a signal handler on a thread whose creator, with the run token, awaits its arrival.
            true if thread.info.origin.is_some() => return None,
            true => adopt(thread.number()),
            false => ScheduledThread::current()?,
        };
        Some(scheduled.inside(|| {
            if !come_back(scheduled) {
                await_token(scheduled);
            }
            task(orders_unseen, scheduled)
        }))
    })?
}

/// Gives the main thread the run token.
pub(super) fn begin() {
    with_token(|_, _| {});
}

/// The main thread, or one that the C library started, comes in as if from outside.
fn adopt(number: ThreadNumber) -> &'static ScheduledThread {
    let (scheduled, mut scheduler) = (ScheduledThread::begin(number), scheduler::lock());
    scheduler.enrol(scheduled);
    if !matches!(scheduler.holder, Holder::Nobody { .. }) {
        scheduler.member(scheduled).state = State::Outside {
            since: Mark::now(),
            is_asleep: false,
        };
    } else {
        scheduler.holder = Holder::Thread(scheduled);
    }
    scheduled
}

/// Tells whether the thread has the run token. If not, it will be given it.
fn come_back(scheduled: &'static ScheduledThread) -> bool {
    let mut scheduler = scheduler::lock();
    scheduler.pulse += 1;
    if let State::Outside { since, .. } = scheduler.member(scheduled).state {
        clock::advance_to(since.caught_up());
        scheduler.timeline.settle();
        scheduler.member(scheduled).state = State::Runnable(Woke::Ready);
        scheduled.is_outside.store(false, Ordering::SeqCst);
        let has_token = matches!(scheduler.holder, Holder::Nobody { .. });
        if has_token {
            scheduler.holder = Holder::Thread(scheduled);
        }
        return has_token;
    }
    true
}

fn await_token(scheduled: &ScheduledThread) {
    let _ = scheduled.park(false);
    outside::await_departure();
}

/// Comes before a step, and returns when it is the calling thread's to take. Tells whether the
/// thread is under control, which it is not once it has run its last destructor.
#[cold]
pub fn step(step: Step) -> bool {
    let take = |orders_unseen: bool, scheduled| {
        if offer_token(orders_unseen, scheduled, step) {
            await_token(scheduled);
        }
    };
    with_token(take).is_some()
}

/// Tells whether the run token was passed, if only to the thread itself.
fn offer_token(orders_unseen: bool, scheduled: &ScheduledThread, step: Step) -> bool {
    let mut scheduler = scheduler::lock();
    if scheduler.schedule.steps() >= scheduler.step_limit {
        let waiting = waiting_since(&scheduler, Nanos::MAX);
        drop(scheduler);
        deadlock::report_cycle_among(&waiting);
        report::cut_short();
    }
    if orders_unseen {
        scheduler.timeline.settle();
    }
    let gives_way = scheduler.step(scheduled, step);
    let lead = (scheduler.unpaced >= LEAD).then(|| std::mem::take(&mut scheduler.unpaced));
    let lead = lead.filter(|_| !outside::is_alone(&scheduler));
    drop(scheduler);
    if let Some(lead) = lead {
        outside::nap(lead);
    }
    gives_way
        .inspect(|&gives_way| pass(Some((scheduled, gives_way))))
        .is_some()
}

/// Waits, if `must_wait` says so. That runs under the scheduler's lock, so no wake-up is lost.
/// `None` if it said no.
pub(super) fn wait(
    awaited: Awaited,
    must_wait: impl FnOnce(&mut Scheduler) -> bool,
) -> Option<Woke> {
    with_token(|_, scheduled| {
        let mut scheduler = scheduler::lock();
        if !must_wait(&mut scheduler) {
            return None;
        }
        let since = clock::elapsed();
        scheduler.member(scheduled).state = State::Waiting { awaited, since };
        drop(scheduler);
        watchdog::start();
        pass(None);
        match scheduled.park(true) {
            Ok(()) => outside::await_departure(),
            Err(woke) => {
                end_wait(scheduler::lock().member(scheduled), woke);
                await_token(scheduled);
            }
        }
        match scheduler::lock().member(scheduled).state {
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
pub struct Newcomer {
    has_arrived: AtomicU32,
}

impl Newcomer {
    /// `None` unless the calling thread, the creator, is under control.
    #[inline]
    pub fn expected() -> Option<Self> {
        (super::is_on() && step(Step::Changes)).then(Self::default)
    }

    /// Called by the creator, once the thread exists.
    pub fn welcome(&self) {
        with_token(|_, _| {
            watchdog::start();
            while self.has_arrived.load(Ordering::Acquire) == 0 {
                lock::sleep_while(&self.has_arrived, 0);
            }
        });
        step(Step::Changes);
    }

    /// Called by the new thread before its routine. Returns when it has the run token.
    ///
    /// # Safety
    ///
    /// The creator keeps `this` until its `welcome` returns.
    pub unsafe fn arrive(this: *const Self) {
        entry::try_with(|thread| {
            let scheduled = ScheduledThread::begin(thread.number());
            scheduled.inside(|| {
                scheduler::lock().enrol(scheduled);
                // SAFETY: the creator waits for this store. A wake-up of memory that has since been
                // put to another use is a spurious one, which every waiter on a futex must bear.
                unsafe {
                    (*this).has_arrived.store(1, Ordering::Release);
                    lock::wake(&(*this).has_arrived, 1);
                }
                await_token(scheduled);
            });
        });
    }
}

/// The calling thread has run its last destructor, and gives up the run token for good.
#[cold]
pub fn thread_ends() {
    let leave = |scheduled: &'static ScheduledThread| {
        let mut scheduler = scheduler::lock();
        // The last thread goes on to run the exit handlers.
        if scheduler.members.len() == 1 {
            return;
        }
        scheduler
            .members
            .retain(|it| !std::ptr::eq(it.scheduled, scheduled));
        // The kernel is about to free the robust mutexes that it holds.
        let applies = |key| key == Key::End(scheduled.number) || matches!(key, Key::Lock(_));
        scheduler.wake(usize::MAX, |awaited| applies(awaited.key));
        ScheduledThread::end();
        outside::departs(scheduled);
        drop(scheduler);
        pass(None);
    };
    with_token(|_, scheduled| leave(scheduled));
}

pub(super) fn forked() {
    let (mut scheduler, survivor) = (scheduler::lock(), ScheduledThread::current());
    let is_survivor = |scheduled| survivor.is_some_and(|it| std::ptr::eq(it, scheduled));
    scheduler.members.retain(|it| is_survivor(it.scheduled));
    scheduler.holder = survivor.map_or(Holder::Nobody { since: Mark::now() }, Holder::Thread);
    if let Some(survivor) = survivor {
        survivor.note_ids();
        survivor.is_outside.store(false, Ordering::SeqCst);
        scheduler.member(survivor).state = State::Runnable(Woke::Ready);
    }
    scheduler.is_child = true;
    let steps = scheduler.schedule.steps();
    let pid = os::process_id() as u64;
    // Siblings that are forked with no step in between must still differ.
    scheduler.entropy = Rng::new(scheduler.entropy.nth(steps) ^ pid);
    outside::forked();
}
