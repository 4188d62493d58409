//! Decides that threads are blocked for good: either they wait for each other, or every thread of
//! the process waits and nothing from outside can wake one.

use std::collections::BTreeSet;
use std::ffi::c_int;

use racewarden_detect::aliases;
use racewarden_detect::thread::ThreadNumber;
use racewarden_engine::LockMode;
use racewarden_engine::wait_for::{Need, WaitFor, Waiter};
use racewarden_sys::kernel::{self, Status};
use racewarden_sys::options;
use racewarden_sys::signals::snapshot_signal;
use racewarden_sys::warning::Warning;

use crate::rust_locks::frames::{self, Frame};
use crate::wait::{Blocked, Wait};
use crate::{report, threads};

/// A thread, its wait and what the kernel said of it.
type Sample = (ThreadNumber, u64, Option<Status>);

#[derive(Default)]
pub(crate) struct Detector {
    /// The waits of the last round.
    waits: BTreeSet<(ThreadNumber, u64)>,
    /// The suspects of the last round.
    suspects: Vec<Sample>,
}

pub(crate) fn wait_for(blocked: &[Blocked]) -> WaitFor {
    let waiter = |thread: &Blocked| Waiter {
        thread: thread.number,
        needs: match thread.state.wait {
            // A recursive mutex that was held twice is never given up.
            Wait::Condition {
                mutex: Some(mutex), ..
            } if thread
                .state
                .holds
                .iter()
                .all(|hold| hold.site.address != mutex) =>
            {
                Need::Lock(mutex as u64, LockMode::Exclusive)
            }
            _ if thread.state.is_timed => Need::Other,
            Wait::Lock { address, mode } => Need::Lock(address as u64, mode),
            Wait::Spin(address) => Need::Lock(address as u64, LockMode::Exclusive),
            Wait::Join(other) => Need::End(other),
            _ => Need::Other,
        },
        holds: thread
            .state
            .holds
            .iter()
            .map(|hold| (hold.site.address as u64, hold.mode))
            .collect(),
    };
    WaitFor::new(&blocked.iter().map(waiter).collect::<Vec<_>>())
}

impl Detector {
    /// One round. `threads` is how many the program has that the runtime knows of.
    pub(crate) fn look(&mut self, mut blocked: Vec<Blocked>, threads: usize) {
        let key = |thread: &Blocked| (thread.number, thread.state.serial);
        let earlier = std::mem::replace(&mut self.waits, blocked.iter().map(key).collect());
        blocked.retain(|thread| earlier.contains(&key(thread)));

        let graph = wait_for(&blocked);
        let cycle = graph.cycle();
        let everyone = || {
            (blocked.len() >= threads && nothing_can_wake(&blocked))
                .then(|| (0..blocked.len()).collect())
        };
        let members: Vec<usize> = cycle.clone().or_else(everyone).unwrap_or_default();
        let samples: Option<Vec<Sample>> = members
            .iter()
            .map(|&index| sample(&blocked[index]))
            .collect();
        let earlier = std::mem::replace(&mut self.suspects, samples.unwrap_or_default());
        if !earlier.is_empty() && earlier == self.suspects {
            report::deadlock(&blocked, &members, &graph, cycle.is_some());
        }
    }
}

pub(crate) fn is_wanted() -> bool {
    options::get().report_bugs && options::get().detect_deadlocks
}

/// Under exploration, reports a cycle among the threads that the scheduler knows to be waiting.
/// They are given by the kernel's ids.
pub fn report_cycle_among(waiting: &[c_int]) {
    if waiting.is_empty() || !is_wanted() {
        return;
    }
    let mut blocked = threads::blocked();
    blocked.retain(|thread| waiting.contains(&thread.kernel_id));
    let graph = wait_for(&blocked);
    if let Some(cycle) = graph.cycle() {
        report::deadlock(&blocked, &cycle, &graph, true);
    }
}

/// Under exploration, the scheduler knows that each of the `threads` is waiting for another.
pub(crate) fn report_stall(threads: usize) {
    let blocked = threads::blocked();
    if is_wanted() && blocked.len() >= threads && nothing_can_wake(&blocked) {
        let graph = wait_for(&blocked);
        let cycle = graph.cycle();
        let members = cycle
            .clone()
            .unwrap_or_else(|| (0..blocked.len()).collect());
        report::deadlock(&blocked, &members, &graph, cycle.is_some());
    }
}

/// `None` if the thread is not asleep.
fn sample(thread: &Blocked) -> Option<Sample> {
    let mut status = None;
    if !matches!(thread.state.wait, Wait::Spin(_)) {
        status = Some(known(Status::of(thread.kernel_id))?).filter(|status| status.is_asleep());
        status?;
    }
    Some((thread.number, thread.state.serial, status))
}

/// Passes on what /proc said, and warns if there is no /proc to ask.
fn known<T>(answer: Option<T>) -> Option<T> {
    if answer.is_none() && kernel::threads().is_none() {
        Warning::NoProc.raise();
        report::give_warnings();
    }
    answer
}

fn nothing_can_wake(blocked: &[Blocked]) -> bool {
    let own = threads::watchdog_id();
    let check = || {
        if blocked
            .iter()
            .any(|thread| thread.state.is_timed && !is_test_harness(thread))
            || Status::of(own)?.may_run_a_handler(snapshot_signal())
        {
            return Some(false);
        }
        let shared = racewarden_sys::modules::shared_memory()?;
        let is_shared = |address: usize| {
            aliases::is_home(address) || shared.iter().any(|bytes| bytes.contains(&address))
        };
        let waiting: BTreeSet<_> = blocked
            .iter()
            .map(|thread| thread.kernel_id)
            .chain([own])
            .collect();
        let is_stuck =
            |id: &_| waiting.contains(id) || Status::of(*id).is_some_and(Status::has_ended);
        Some(
            kernel::threads()?.iter().all(is_stuck)
                && !blocked
                    .iter()
                    .filter_map(|thread| address_of(thread.state.wait))
                    .any(is_shared),
        )
    };
    known(check()) == Some(true)
}

fn address_of(wait: Wait) -> Option<usize> {
    match wait {
        Wait::Lock { address, .. } => Some(racewarden_store::sync::address_of_key(address)),
        Wait::Condition { address, .. }
        | Wait::Spin(address)
        | Wait::Semaphore(address)
        | Wait::Barrier(address)
        | Wait::Futex(address) => Some(address),
        Wait::Join(_) | Wait::Nothing => None,
    }
}

/// libtest waits for its tests with a time limit, but only to say that they are slow.
fn is_test_harness(thread: &Blocked) -> bool {
    if !matches!(thread.state.wait, Wait::Futex(_)) {
        return false;
    }
    // The innermost frame is the interceptor's.
    let stack = thread.state.stack.frames();
    frames::is_called_by(stack.get(1..).unwrap_or_default(), Frame::Harness)
}
