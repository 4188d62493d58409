//! Findings about locks and threads.

use racewarden_detect::lock_order;
use racewarden_detect::problem::LockSite;
use racewarden_detect::thread::{Thread, ThreadNumber};
use racewarden_engine::lock_order::Edge;
use racewarden_engine::wait_for::WaitFor;
use racewarden_engine::{Holder, LockMode, MisuseKind};
use racewarden_report::raw::{Misuse, Problem, RawEdge, RawWait, RawWaiter};
use racewarden_store::stacks::{Site, StackId};

use super::builder::{
    Builder, event, hash, hold, own_event, report_once, report_once_in_process, thread_at,
    variable_at,
};
use crate::sink::SINK;
use crate::unwind;
use crate::wait::{Blocked, Wait};

// The first half of the keys of findings that have no stack of the present.
const INVERSION: u64 = 1;
const LEAK: u64 = 2;
const DEADLOCK: u64 = 3;
const SNAPSHOT: u64 = 4;

pub(super) fn misuse(
    thread: ThreadNumber,
    stack: &[u64],
    key: usize,
    misuse: racewarden_engine::Misuse<StackId>,
) {
    let kind = match misuse.kind {
        MisuseKind::UnlockNotHeld => Misuse::UnlockNotHeld,
        MisuseKind::UnlockOtherThreads => Misuse::UnlockOtherThreads,
        MisuseKind::WrongUnlockMode => Misuse::WrongUnlockMode,
        MisuseKind::DestroyHeld => Misuse::DestroyHeld,
        MisuseKind::FreeHeld => Misuse::FreeHeld,
        MisuseKind::WaitWithoutMutex => Misuse::WaitWithoutMutex,
        MisuseKind::WaitWithTwoMutexes => Misuse::WaitWithTwoMutexes,
        MisuseKind::EndedHolding => Misuse::EndedHolding,
        MisuseKind::LockWriteLocked => Misuse::LockWriteLocked,
        MisuseKind::HeldWhereForbidden => Misuse::HeldWhereForbidden,
    };
    report_misuse(thread, stack, key, kind, misuse.holder);
}

/// The C library has refused the call at `site`, since the mutex at `address` is destroyed.
#[cold]
pub fn lock_of_destroyed(thread: &Thread, site: Site, address: usize) {
    let stack: Vec<u64> = thread.fast().calls().at(site).collect();
    report_misuse(
        thread.number(),
        &stack,
        address,
        Misuse::LockDestroyed,
        None,
    );
}

fn report_misuse(
    thread: ThreadNumber,
    stack: &[u64],
    key: usize,
    misuse: Misuse,
    related: Option<Holder<StackId>>,
) {
    let other = [
        misuse as u64,
        related.map_or(0, |holder| holder.stack.0.into()),
        variable_at(key),
    ];
    report_once(
        [hash(stack.iter().copied()), hash(other)],
        None,
        |builder| Problem::LockMisuse {
            misuse,
            event: own_event(builder, thread, stack),
            lock: builder.place(key as u64),
            related: related.map(|holder| event(builder, holder.thread, holder.stack)),
        },
    );
}

pub(super) fn inversion(cycle: &[Edge<LockSite>]) {
    let stacks = |edge: &Edge<LockSite>| {
        hash(
            [edge.held, edge.wanted]
                .into_iter()
                .flat_map(|held| [held.site.stack.0.into(), variable_at(held.site.address)]),
        )
    };
    let mut sites: Vec<u64> = cycle.iter().map(stacks).collect();
    sites.sort_unstable();
    sites.dedup();
    report_once([INVERSION, hash(sites)], None, |builder| {
        let edge = |edge: &Edge<LockSite>| RawEdge {
            thread: thread_at(edge.party).map(|number| builder.thread(number)),
            held: hold(builder, &edge.held),
            wanted: hold(builder, &edge.wanted),
        };
        Problem::LockOrderInversion {
            edges: cycle.iter().map(edge).collect(),
        }
    });
}

/// Reports the cycles that the lock-order graph has put off.
pub(crate) fn finish_lock_order() {
    lock_order::finish()
        .iter()
        .for_each(|cycle| inversion(cycle));
}

#[cold]
pub(crate) fn thread_leak(number: ThreadNumber, started_at: StackId) {
    if super::host::is_its_own_stack(&started_at.frames()) {
        return;
    }
    report_once([LEAK, started_at.0.into()], None, |builder| {
        Problem::ThreadLeak {
            thread: builder.thread(number),
        }
    });
}

/// How long a deadlocked child of a checked process is left as it is.
const GRACE: std::time::Duration = std::time::Duration::from_secs(5);

/// Reports the `members` of `blocked`, and ends the process.
pub(crate) fn deadlock(
    blocked: &[Blocked],
    members: &[usize],
    graph: &WaitFor,
    is_cycle: bool,
) -> ! {
    finish_lock_order();
    report_once_in_process([DEADLOCK, 0], |builder| Problem::Deadlock {
        waiters: members
            .iter()
            .map(|&index| waiter(builder, blocked, index, graph))
            .collect(),
        is_cycle,
    });
    // A test may start a program in order to see it hang, and then end it.
    if SINK.lock().has_checked_parent() {
        std::thread::sleep(GRACE);
    }
    super::halt()
}

pub(crate) fn snapshot(blocked: &[Blocked], graph: &WaitFor) {
    finish_lock_order();
    report_once_in_process([SNAPSHOT, 0], |builder| Problem::Snapshot {
        waiters: (0..blocked.len())
            .map(|index| waiter(builder, blocked, index, graph))
            .collect(),
    });
}

fn waiter(builder: &mut Builder, blocked: &[Blocked], index: usize, graph: &WaitFor) -> RawWaiter {
    let Blocked { number, state, .. } = &blocked[index];
    let waits_for = match state.wait {
        Wait::Lock { address, mode } => {
            RawWait::Lock(builder.lock(address as u64, mode == LockMode::Shared))
        }
        Wait::Spin(address) => RawWait::Lock(builder.lock(address as u64, false)),
        Wait::Join(other) => RawWait::Join(builder.thread(other)),
        // Whether or not it has been signalled, this is what keeps it.
        Wait::Condition {
            mutex: Some(address),
            ..
        } if graph.blockers(index).next().is_some() => {
            RawWait::Lock(builder.lock(address as u64, false))
        }
        Wait::Condition { address, .. } => RawWait::Condition(builder.place(address as u64)),
        Wait::Semaphore(address) => RawWait::Semaphore(builder.place(address as u64)),
        Wait::Barrier(address) => RawWait::Barrier(builder.place(address as u64)),
        Wait::Futex(address) => RawWait::Futex(builder.place(address as u64)),
        Wait::Nothing => RawWait::Nothing,
    };
    let unwound = (state.frame).and_then(|it| unwind::other_stack(&state.stack.frames(), it));
    (builder.live.unwound_events).extend(unwound.map(|stack| (*number, stack)));
    RawWaiter {
        event: event(builder, *number, state.stack),
        waits_for,
        holds: state.holds.iter().map(|held| hold(builder, held)).collect(),
        blocked_by: graph
            .blockers(index)
            .map(|other| builder.thread(blocked[other].number))
            .collect(),
    }
}
