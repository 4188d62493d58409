//! What each kind of finding means, for readers who meet it in a code review.

use racewarden_report::Kind;

/// The help for one kind.
pub struct Help {
    pub title: &'static str,
    pub meaning: &'static str,
    pub cure: &'static str,
}

pub fn help(kind: Kind) -> Help {
    let (title, meaning, cure) = match kind {
        Kind::DataRace => (
            "Data race",
            "Two threads accessed the same memory with nothing to order them. At least one wrote, \
             and at least one access was not atomic. The behaviour is undefined.",
            "Hold the same lock at both accesses, make both atomic, or order them with a join, a \
             channel or a release and an acquire.",
        ),
        Kind::UseAfterFree => (
            "Use after free",
            "A thread accessed a heap block that had been freed.",
            "Free the block only once every thread that uses it is known to be done.",
        ),
        Kind::DoubleFree => (
            "Double free",
            "A heap block was freed a second time.",
            "Give the block one owner, or count its references atomically.",
        ),
        Kind::LockOrderInversion => (
            "Lock-order inversion",
            "Locks were taken in orders that form a cycle. Threads that do so at the same time \
             deadlock.",
            "Take the locks in one order everywhere, or release one before taking the next.",
        ),
        Kind::Deadlock => (
            "Deadlock",
            "Threads were waiting for something that could no longer happen, so the process was \
             ended.",
            "Break the cycle of waits, or make sure that what is waited for is signalled on every \
             path.",
        ),
        Kind::LocksetViolation => (
            "Lockset violation",
            "Two threads accessed the same memory with no lock in common. Only the order in which \
             they happened to take other locks kept them apart.",
            "Hold the same lock at both accesses, unless the program hands the memory over on \
             purpose.",
        ),
        Kind::LockMisuse => (
            "Lock misuse",
            "A lock was unlocked, destroyed, freed, waited with or left held against its rules.",
            "Release each lock in the thread and the mode that took it, before the lock or the \
             thread ends. Wait on a condition with its one mutex held.",
        ),
        Kind::ThreadLeak => (
            "Thread leak",
            "A thread ended and was never joined or detached, so its stack was never released.",
            "Join the thread, or detach it.",
        ),
        Kind::SignalUnsafeCall => (
            "Unsafe call in a signal handler",
            "A signal handler called a function that is not async-signal-safe.",
            "Only set a flag or write to a pipe in the handler, and do the work outside it.",
        ),
        Kind::ProgramFailure => (
            "Program failure",
            "The program crashed or failed an assertion.",
            "Start from the failing line, and from any other finding of the same run.",
        ),
        Kind::Snapshot => (
            "Threads at the time limit",
            "The run took too long. This is where each thread of a process was.",
            "Look for a thread that waits for what no other thread is about to do.",
        ),
    };
    Help {
        title,
        meaning,
        cure,
    }
}
