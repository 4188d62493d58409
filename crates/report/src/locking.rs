//! The parts of a finding that are about locks and waits.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::raw::ThreadNumber;
use crate::{Finding, HeldLock, Kind, Memory, Place, Stack};

/// What an event takes, releases or waits for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Object {
    /// A mutex, a read-write lock or a spin lock.
    Lock(HeldLock),
    /// The end of a thread.
    Thread(ThreadNumber),
    /// A condition variable.
    Condition(Place),
    /// A semaphore.
    Semaphore(Place),
    /// A barrier.
    Barrier(Place),
    /// Any other word that a thread can sleep on.
    Futex(Place),
}

/// One step of a lock cycle: a thread took one lock while it held another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edge {
    /// The index in [`Finding::stacks`] of the first acquisition.
    pub held: usize,
    /// The index of the second.
    pub wanted: usize,
}

/// A thread of a deadlock or a snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Waiter {
    /// The index in [`Finding::stacks`] of where it is.
    pub stack: usize,
    /// The indices of where it took the locks that it holds. Those that are waited for come first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub holds: Vec<usize>,
    /// The threads that keep it waiting.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub blocked_by: Vec<ThreadNumber>,
}

impl Object {
    /// Where it lies, unless it is a thread.
    pub fn place(&self) -> Option<&Place> {
        match self {
            Self::Lock(HeldLock { place, .. })
            | Self::Condition(place)
            | Self::Semaphore(place)
            | Self::Barrier(place)
            | Self::Futex(place) => Some(place),
            Self::Thread(_) => None,
        }
    }
}

impl Stack {
    /// The lock that the event takes, releases or waits for.
    pub fn lock(&self) -> Option<&HeldLock> {
        match &self.object {
            Some(Object::Lock(lock)) => Some(lock),
            _ => None,
        }
    }
}

/// What tells an object from others in every run. A program that takes all its locks through one
/// function of its own has nothing else to tell its lock cycles apart.
pub(crate) enum Class<'a> {
    Global(&'a str),
    AllocatedBy(&'a Stack),
}

impl Finding {
    pub(crate) fn class_of<'a>(&'a self, event: &'a Stack) -> Option<Class<'a>> {
        match &event.object.as_ref()?.place()?.memory {
            Memory::Global { name, .. } => Some(Class::Global(name)),
            Memory::Heap { allocation, .. } => self.stacks.get(*allocation).map(Class::AllocatedBy),
            _ => None,
        }
    }

    /// Whether this is the lock-order inversion that came true as `deadlock`, in the same process.
    ///
    /// It is if the locks are the same, or if the same lines wait for locks of the same classes:
    /// of many inversions that differ only in their addresses, just the first is reported.
    pub fn foretold(&self, deadlock: &Finding) -> bool {
        if self.kind != Kind::LockOrderInversion || !deadlock.cycle {
            return false;
        }
        let wanted = self.edges.iter().map(|edge| edge.wanted);
        let awaited = deadlock.waiters.iter().map(|waiter| waiter.stack);
        let (wanted, awaited) = (self.stacks_at(wanted), deadlock.stacks_at(awaited));
        let locks = |stacks: &[&Stack]| -> BTreeSet<_> {
            let locks = stacks.iter().filter_map(|stack| stack.lock());
            locks.map(|lock| lock.place.address).collect()
        };
        let sites = |finding: &Finding, stacks: &[&Stack]| -> BTreeSet<_> {
            stacks.iter().map(|stack| finding.site_of(stack)).collect()
        };
        locks(&wanted) == locks(&awaited) || sites(self, &wanted) == sites(deadlock, &awaited)
    }

    /// The stacks with these indices. A results file may hold indices that name none.
    pub fn stacks_at(&self, indices: impl IntoIterator<Item = usize>) -> Vec<&Stack> {
        let stacks = indices.into_iter().map(|index| self.stacks.get(index));
        stacks.flatten().collect()
    }
}
