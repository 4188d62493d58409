//! The rules of race detection, with no I/O.
//!
//! Two accesses race if they touch the same byte, at least one writes, at least one is not atomic,
//! and neither happens before the other (C++20 [intro.races]). Happens-before is tracked with
//! vector clocks, and an access is remembered by its epoch (its thread and timestamp) alone, as in
//! Flanagan and Freund, "FastTrack" (PLDI 2009).
//!
//! The engine is exact for the one execution that it is shown. What another schedule might have
//! done is the business of [`lock_order`] and [`lockset`]; [`wait_for`] finds a deadlock that is real.

#![forbid(unsafe_code)]

// Each module imports only those listed before it.

pub mod time;

/// Memory orders.
mod order;

/// Shadow cells, and the test for a race between two.
mod cell;

/// The cells of one word.
mod access_history;

/// What an access runs into.
mod conflicts;

/// Bytes on which races are harmless.
mod benign;

/// The clock that releases leave for acquires.
mod sync_clock;

/// A thread's happens-before clocks.
mod thread;

/// The pool of thread ids.
mod ids;

/// The clock of an atomic object.
mod atomic;

/// The clock of a barrier.
mod barrier;

/// The clocks of a channel.
mod channel;

/// The clocks of a lock.
mod lock;

/// The locks that a thread holds.
mod held_locks;

pub mod lock_order;

pub mod lockset;

/// Who holds a lock, and its misuses.
mod lock_state;

/// All that is known of one address of synchronisation.
mod sync_state;

/// A thread's fork/join clock.
mod fork_join;

/// A thread's clocks in every order, and its held locks.
mod thread_state;

#[doc(hidden)]
pub mod causes;

pub mod wait_for;

pub mod weak;

pub mod schedule;

#[cfg(any(test, feature = "reference"))]
pub mod reference;

/// The names that version 0.1.0 used.
mod deprecated;

pub use access_history::AccessHistory;
pub use atomic::Atomic;
pub use barrier::Barrier;
pub use cell::{AccessKind, Bytes, Cell, WORD_BYTES};
pub use channel::{Channel, Impossible};
#[allow(deprecated)]
pub use deprecated::{Epoch, Hold, Holds, Past, Released, Stamp};
pub use held_locks::{HeldLock, HeldLocks, LockId};
pub use ids::IdPool;
pub use lock::{Lock, LockMode};
pub use order::{LoadOrder, Order, StoreOrder};
pub use sync_clock::SyncClock;
#[doc(hidden)]
pub use thread::LAST_TIMESTAMP;
pub use thread::ThreadClocks;
pub use time::{ThreadId, VectorClock};

// The rules that combine those parts, which the runtime and the trace replay share.
#[doc(hidden)]
pub use {
    benign::BenignBytes,
    conflicts::{Conflict, Conflicts, Earlier, Lifetime},
    ids::Lease,
    lock_state::{
        Held, Holder, LockKind, LockRequest, LockSite, LockState, Misuse, MisuseKind, Storage,
    },
    sync_state::{Releases, SyncState},
    thread_state::{Acquired, AtomicStep, BarrierPhase, Dependency, ThreadState, Unlocked},
};
