//! The runtime's services: reports, the recording, the watchdog, the scheduler, signals and the
//! recognition of Rust's locks. They change a clock or a cell only through `racewarden_detect`.
//!
//! Every call from the program goes through [`entry`]. The modules before it are used by a thread that
//! is in the runtime already, and those after it enter by themselves.
//!
//! Each module imports only those listed before it.

#![doc(hidden)]
#![allow(missing_docs, reason = "only the runtime uses this crate")]

/// The tables of prebuilt libraries.
pub mod known;
/// The libraries that `--sync-library` names.
pub mod named;
/// The modules whose calls are ignored.
pub mod callers;
/// The program's own hooks, and what they may ask.
pub mod hooks;
/// What reading debug information needs.
pub mod symbols;
mod unwind;
/// Each thread's alternate stack.
pub mod signal_stack;
/// The signals that wait for the runtime to finish.
pub mod deferred;
/// What a blocked thread waits for.
pub mod wait;
/// Recognises Rust's locks.
pub mod rust_locks;
/// Recognises the synchronisation in the headers of oneTBB and Qt.
mod headers;
/// Recognises Boost's locks and conditions.
pub mod boost_locks;
mod min_max;
/// Objects of the runtime's own to release to.
pub mod sync_point;
/// The teams and tasks of gcc's OpenMP library.
pub mod openmp;
/// A thread's whole state.
pub mod state;
/// The threads that exist.
pub mod threads;
/// Where findings and warnings go.
pub mod sink;
/// Writes the recording.
pub mod recorder;
/// Puts wrappers in front of the functions of prebuilt libraries.
pub mod binding;
/// Notices the modules that have instrumented code.
pub mod instrumented;
/// File descriptors.
pub mod descriptors;
/// Other order through the kernel.
pub mod kernel;
/// What is known of the schedule that is being followed.
pub mod scheduler;
/// From a problem to a finding.
pub mod report;
/// Decides that threads are blocked for good.
pub mod deadlock;
/// Passes the run token on.
pub mod monitor;
/// The runtime's own thread.
pub mod watchdog;
/// Every global lock, in order.
pub mod global_locks;
/// The way into the runtime, and out of it.
pub mod entry;
/// Threads and fibers that start and end.
pub mod lifecycle;
/// Calls that block.
pub mod blocking;
/// Atomic operations in a process that has loaded oneTBB or Qt.
mod header_atomics;
/// Atomic operations, which may belong to Rust's locks.
pub mod atomics;
/// The program's allocations.
pub mod heap;
/// Allocations that the program has hooks for.
pub mod heap_hooks;
/// The end of the process.
pub mod ending;
/// The steps and waits of a controlled schedule.
pub mod explore;
/// The program's signal handlers, crashes and snapshots.
pub mod signals;
