//! Findings about locks and threads.

use racewarden_engine::LockMode;
use racewarden_engine::lock_order::Edge;
use racewarden_engine::wait_for::WaitFor;
use racewarden_report::raw::{
    Misuse, Problem, RawEdge, RawEvent, RawHold, RawWait, RawWaiter, ThreadNumber,
};

use super::facts::{Facts, hash, report_once};
use crate::history::{Access, HeldLock};
use crate::locks::{Held, Holder, LockSite, Violation};
use crate::stacks::{Site, StackId};
use crate::thread::Thread;
use crate::watch::{Blocked, Wait};

// The first half of the keys of findings that have no stack of the present.
const INVERSION: u64 = 1;
const LEAK: u64 = 2;
const DEADLOCK: u64 = 3;
const SNAPSHOT: u64 = 4;

/// `thread` misuses the lock at `address`, in the call at `site` or else by ending.
#[cold]
pub(crate) fn misuse(
    thread: &Thread,
    site: Option<Site>,
    misuse: Misuse,
    address: usize,
    related: Option<Holder>,
) {
    let stack: Vec<u64> = site
        .into_iter()
        .flat_map(|site| thread.calls.at(site))
        .collect();
    let other = [
        misuse as u64,
        related.map_or(0, |holder| holder.stack.0.into()),
    ];
    report_once(
        [hash(stack.iter().copied()), hash(other.into_iter())],
        |facts| Problem::LockMisuse {
            misuse,
            event: RawEvent {
                thread: Some(facts.thread(thread.identity.number)),
                stack,
            },
            lock: facts.place(address),
            related: related.map(|holder| facts.event(holder.thread, holder.stack)),
        },
    );
}

#[cold]
pub(crate) fn inversion(cycle: &[Edge<LockSite>]) {
    let stacks = |edge: &Edge<LockSite>| {
        hash(
            [edge.held, edge.wanted]
                .into_iter()
                .map(|hold| hold.site.stack.0.into()),
        )
    };
    let mut sites: Vec<u64> = cycle.iter().map(stacks).collect();
    sites.sort_unstable();
    sites.dedup();
    report_once([INVERSION, hash(sites.into_iter())], |facts| {
        let edge = |edge: &Edge<LockSite>| RawEdge {
            thread: facts.thread_at(edge.party),
            held: facts.hold(&edge.held),
            wanted: facts.hold(&edge.wanted),
        };
        Problem::LockOrderInversion {
            edges: cycle.iter().map(edge).collect(),
        }
    });
}

#[cold]
pub(crate) fn lockset_violation(
    thread: &Thread,
    site: Site,
    access: Access,
    address: usize,
    earlier: &Violation,
) {
    report_once(
        [hash(thread.calls.at(site)), !u64::from(earlier.place.0)],
        |facts| {
            let event = RawEvent {
                thread: facts.thread_at(earlier.cell.stamp()),
                stack: earlier.place.frames(),
            };
            let locks: Vec<HeldLock> = earlier.locks.holds().iter().map(HeldLock::from).collect();
            Problem::LocksetViolation {
                access: facts.access_now(thread, site, access),
                earlier: facts.access(event, Access::of_cell(earlier.cell, address), Some(&locks)),
                place: facts.place(address),
            }
        },
    );
}

#[cold]
pub(crate) fn thread_leak(number: ThreadNumber, started_at: StackId) {
    report_once([LEAK, started_at.0.into()], |facts| Problem::ThreadLeak {
        thread: facts.thread(number),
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
    crate::locks::finish();
    report_once([DEADLOCK, 0], |facts| Problem::Deadlock {
        waiters: members
            .iter()
            .map(|&index| facts.waiter(blocked, index, graph))
            .collect(),
        is_cycle,
    });
    // A test may start a program in order to see it hang, and then end it.
    if super::OUTLET.lock().has_checked_parent() {
        std::thread::sleep(GRACE);
    }
    super::halt()
}

pub(crate) fn snapshot(blocked: &[Blocked], graph: &WaitFor) {
    report_once([SNAPSHOT, 0], |facts| Problem::Snapshot {
        waiters: (0..blocked.len())
            .map(|index| facts.waiter(blocked, index, graph))
            .collect(),
    });
}

impl Facts {
    fn hold(&mut self, hold: &Held) -> RawHold {
        RawHold {
            lock: self.lock(hold.into()),
            taken_at: hold.site.stack.frames(),
        }
    }

    fn waiter(&mut self, blocked: &[Blocked], index: usize, graph: &WaitFor) -> RawWaiter {
        let Blocked { number, notice, .. } = &blocked[index];
        let waits_for = match notice.wait {
            Wait::Lock { address, mode } => RawWait::Lock(self.lock(HeldLock { address, mode })),
            Wait::Spin(address) => RawWait::Lock(self.lock(HeldLock {
                address,
                mode: LockMode::Exclusive,
            })),
            Wait::Join(other) => RawWait::Join(self.thread(other)),
            // Whether or not it has been signalled, this is what keeps it.
            Wait::Condition {
                mutex: Some(address),
                ..
            } if graph.blockers(index).next().is_some() => RawWait::Lock(self.lock(HeldLock {
                address,
                mode: LockMode::Exclusive,
            })),
            Wait::Condition { address, .. } => RawWait::Condition(self.place(address)),
            Wait::Semaphore(address) => RawWait::Semaphore(self.place(address)),
            Wait::Barrier(address) => RawWait::Barrier(self.place(address)),
            Wait::Futex(address) => RawWait::Futex(self.place(address)),
            Wait::Nothing => RawWait::Nothing,
        };
        RawWaiter {
            event: self.event(*number, notice.stack),
            waits_for,
            holds: notice.holds.iter().map(|hold| self.hold(hold)).collect(),
            blocked_by: graph
                .blockers(index)
                .map(|other| self.thread(blocked[other].number))
                .collect(),
        }
    }
}
