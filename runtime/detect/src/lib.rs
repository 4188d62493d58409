//! Applies the engine's rules to the runtime's stores, with one function for each kind of event.
//!
//! Nothing here does I/O, reads debug information, waits for the program or knows of exploration. A
//! function that finds something pushes a [`Problem`](problem::Problem) on its thread's queue, and the
//! layer above reports it when the thread leaves the runtime.
//!
//! Each module imports only those listed before it.

#![doc(hidden)]
#![allow(missing_docs, reason = "only the runtime uses this crate")]

/// What the analyses find.
pub mod problem;
/// What the tables keep for an address.
pub mod tables;
/// A thread's last operations on atomics.
pub mod recent;
/// The parts of a thread's state.
pub mod thread;
/// Regions in which accesses or synchronisation are ignored.
pub mod ignore;
/// The one key that an object in shared memory has.
pub mod aliases;
/// Turns events into those of a recording.
pub mod record;
/// Who had which thread id when.
pub mod registry;
/// Keeps the copies of a thread's epoch in step.
mod epoch;
/// The lock-order graph.
pub mod lock_order;
/// Finds, makes and ends the state of locks and atomics.
pub mod objects;
/// Bytes on which races are declared harmless.
pub mod benign;
/// Turns what the shadow met into problems.
mod conflicts;
/// The lockset analysis.
mod lockset;
/// Accesses whose races are all suppressed.
pub mod suppressed;
/// Memory accesses.
pub mod access;
/// Memory that is mapped, unmapped or given a new owner.
pub mod memory;
/// Allocating and freeing.
pub mod heap;
/// Semaphores and the like.
pub mod sync;
/// Atomic operations and fences.
pub mod atomic;
/// Barriers.
pub mod barrier;
/// Locks of every kind.
pub mod locks;
/// Condition variables.
pub mod conditions;
/// Locks that the program describes with annotations.
pub mod annotated;
/// A thread's start and end.
pub mod life;
