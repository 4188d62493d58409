//! The runtime's data structures. They remember what they are told and return what they met. They
//! judge nothing, print nothing, and never look for the current thread.
//!
//! Each module imports only those listed before it.

#![doc(hidden)]
#![allow(missing_docs, reason = "only the runtime uses this crate")]

/// Call stacks, live and interned.
pub mod stacks;
/// From an address to the metadata of its part of the address space.
pub mod map;
/// Pointers that the tables keep for each word and page.
pub mod tags;
/// What is known of each heap block.
pub mod blocks;
/// The events that wait to be written to a recording.
pub mod trace;
/// The past accesses of each word.
pub mod shadow;
/// Records that are found from the address of a lock or an atomic.
pub mod sync;
/// What each thread did lately.
pub mod history;
/// The allocator of the program's heap.
pub mod heap;
