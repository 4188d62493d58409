//! The kinds of problem, and what a raw finding records for each.

use racewarden_symbolize::Module;
use serde::{Deserialize, Serialize};

use super::clues::Clues;
use super::live::Live;
use super::parts::{
    HeapBlock, Place, RawAccess, RawEvent, RawLock, RawStack, RawThread, ThreadNumber,
};
use super::schedule::RawSchedule;

/// A finding with everything needed to name its addresses, in this process or in another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawFinding {
    /// What went wrong.
    pub problem: Problem,
    /// The threads that `problem` mentions, and their ancestors.
    pub threads: Vec<RawThread>,
    /// The files mapped into the process.
    pub modules: Vec<Module>,
    /// What may explain a race.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Clues::is_empty")]
    pub clues: Clues,
    /// What only the running process can tell.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Live::is_empty")]
    pub live: Live,
}

/// What went wrong.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Problem {
    /// Two conflicting accesses, neither of which happens before the other.
    DataRace {
        /// The access that revealed the race.
        access: RawAccess,
        /// The access that it races with.
        earlier: RawAccess,
        /// An address that both touched, and what lies there.
        place: Place,
    },
    /// An access to a heap block that has been freed.
    UseAfterFree {
        /// The access.
        access: RawAccess,
        /// The block, with `freed` set unless the block is known to have been reused.
        block: HeapBlock,
    },
    /// A second `free`, `delete` or `realloc` of a heap block.
    DoubleFree {
        /// The second free.
        free: RawEvent,
        /// The block, with the first free in `freed`.
        block: HeapBlock,
    },
    /// Locks taken in orders that could deadlock.
    LockOrderInversion {
        /// In the order of the cycle: each edge wants the lock that the next one holds.
        edges: Vec<RawEdge>,
    },
    /// Threads that wait for good.
    Deadlock {
        /// The threads.
        waiters: Vec<RawWaiter>,
        /// Whether they wait for each other. If not, they are all the threads of the process.
        is_cycle: bool,
    },
    /// Two conflicting accesses that share no lock, and that only the hand-over of locks ordered.
    LocksetViolation {
        /// The access that revealed the violation.
        access: RawAccess,
        /// The access that it conflicts with.
        earlier: RawAccess,
        /// An address that both touched, and what lies there.
        place: Place,
    },
    /// A lock used against its rules.
    LockMisuse {
        /// Which rule.
        misuse: Misuse,
        /// The use.
        event: RawEvent,
        /// The lock.
        lock: Place,
        /// Where the lock was taken, or the other wait.
        related: Option<RawEvent>,
    },
    /// A finished thread that was never joined or detached.
    ThreadLeak {
        /// The thread. Its start is in [`RawFinding::threads`].
        thread: ThreadNumber,
    },
    /// A signal handler did what it may not.
    SignalUnsafeCall {
        /// The signal's name.
        signal: String,
        /// The call, or the start of the handler.
        event: RawEvent,
        /// Whether the fault is no call, but that the handler returned with another `errno`.
        spoils_errno: bool,
    },
    /// A failed assertion, a panic, a crash or an exit with a status other than 0.
    ProgramFailure {
        /// What happened, in one line.
        cause: String,
        /// Where, if that is known.
        event: Option<RawEvent>,
        /// The panics of other threads.
        other_panics: Vec<RawEvent>,
    },
    /// Any other problem, met under exploration.
    Explored {
        /// The problem.
        problem: Box<Problem>,
        /// The schedule that led to it.
        schedule: RawSchedule,
    },
    /// No problem in itself: what each thread was doing when the run reached its time limit.
    Snapshot {
        /// Every thread.
        waiters: Vec<RawWaiter>,
    },
}

/// A thread took one lock while it held another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawEdge {
    /// The thread, if its record is not gone.
    pub thread: Option<ThreadNumber>,
    /// The lock that it held.
    pub held: RawHold,
    /// The lock that it took, or tried to.
    pub wanted: RawHold,
}

/// A lock, and where it was taken.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawHold {
    /// The lock.
    pub lock: RawLock,
    /// The acquisition.
    pub taken_at: RawStack,
}

/// A thread, with what it waits for and what it holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawWaiter {
    /// The thread, and where it is.
    pub event: RawEvent,
    /// What it waits for.
    pub waits_for: RawWait,
    /// The locks that it holds.
    pub holds: Vec<RawHold>,
    /// The threads that keep it waiting.
    pub blocked_by: Vec<ThreadNumber>,
}

/// What a thread waits for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RawWait {
    /// A lock, in this mode.
    Lock(RawLock),
    /// The end of a thread.
    Join(ThreadNumber),
    /// A signal of a condition variable.
    Condition(Place),
    /// A post of a semaphore.
    Semaphore(Place),
    /// The other threads of a barrier.
    Barrier(Place),
    /// A wake-up on any other word.
    Futex(Place),
    /// Nothing that the runtime knows of.
    Nothing,
}

/// A way to use a lock against its rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Misuse {
    /// Unlocking a lock that no thread holds.
    UnlockNotHeld,
    /// Unlocking a lock that another thread holds.
    UnlockOtherThreads,
    /// A read unlock of a write lock, or the reverse.
    WrongUnlockMode,
    /// Destroying a lock that is held.
    DestroyHeld,
    /// Freeing the memory of a lock that is held.
    FreeHeld,
    /// Waiting on a condition without holding the mutex.
    WaitWithoutMutex,
    /// Waiting on a condition on which another thread waits with a different mutex.
    WaitWithTwoMutexes,
    /// Ending a thread that holds a lock.
    EndedHolding,
    /// Announcing that a lock was taken while another thread has it to itself, or for reading while
    /// any thread has.
    LockWriteLocked,
    /// Taking a mutex that has been destroyed.
    LockDestroyed,
    /// Holding a lock where the program asserts that none is held.
    HeldWhereForbidden,
}
