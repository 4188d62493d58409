//! A finding as the runtime sees it: addresses, before they are given names.

use racewarden_symbolize::Module;
use serde::{Deserialize, Serialize};

pub use crate::raw_schedule::{Oddity, RawSchedule, RawStore};

/// Return addresses, innermost first. Each one lies just after a call, so the source line is that
/// of the address before it.
pub type RawStack = Vec<u64>;

/// A thread's number in its process, in order of creation. The main thread is 0.
pub type ThreadNumber = u64;

/// A finding with everything needed to name its addresses, in this process or in another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawFinding {
    /// What went wrong.
    pub problem: Problem,
    /// The threads that `problem` mentions, and their ancestors.
    pub threads: Vec<RawThread>,
    /// The files mapped into the process.
    pub modules: Vec<Module>,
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

/// Something that a thread did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawEvent {
    /// The thread, or `None` if it ended so long ago that its record is gone.
    pub thread: Option<ThreadNumber>,
    /// Where it was. Empty if the thread's history does not reach back that far.
    pub stack: RawStack,
}

/// A memory access.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawAccess {
    /// Who made it, and where.
    pub event: RawEvent,
    /// What it did to the memory.
    pub action: Action,
    /// Its first byte.
    pub address: u64,
    /// Its length in bytes.
    pub size: u64,
    /// The locks that the thread held, or `None` if its history does not reach back that far.
    pub locks: Option<Vec<RawLock>>,
}

/// What an access did to the memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// A plain read.
    Read,
    /// A plain write.
    Write,
    /// An atomic load, a failed compare-exchange, or the use of a lock or the like.
    AtomicRead,
    /// An atomic store or read-modify-write.
    AtomicWrite,
    /// Allocating a block or mapping, which counts as a write to all of it.
    Allocate,
    /// Freeing a block or unmapping, which counts as a write to all of it.
    Free,
}

/// A lock that a thread holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawLock {
    /// Where the lock lies.
    pub place: Place,
    /// Whether it is held for reading only.
    pub shared: bool,
}

/// An address and what lies there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// The address.
    pub address: u64,
    /// The memory that it is part of.
    pub region: Region,
}

/// A kind of memory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Region {
    /// A heap block.
    Heap(HeapBlock),
    /// A thread's stack or thread-local storage.
    Stack(ThreadNumber),
    /// The word that stands for a file descriptor.
    Descriptor {
        /// The descriptor.
        number: i32,
        /// The call that made it, if that was seen.
        opened: Option<RawEvent>,
    },
    /// A global, if a module covers the address, and otherwise a mapping.
    Other,
}

/// A block from `malloc`, `new` or their relatives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeapBlock {
    /// Its first byte.
    pub address: u64,
    /// The size that was asked for.
    pub size: u64,
    /// Its allocation.
    pub allocated: RawEvent,
    /// Its release, if it has been freed.
    pub freed: Option<RawEvent>,
}

/// A thread that a finding mentions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawThread {
    /// Its number.
    pub number: ThreadNumber,
    /// The name that the program gave it, if any.
    pub name: Option<String>,
    /// Its creation, unless it is the main thread or the C library started it.
    pub started: Option<RawEvent>,
}
