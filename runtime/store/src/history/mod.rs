//! What each thread did lately, so that a cell can be traced back to its stack and locks.
//!
//! A thread logs the accesses that change the shadow. Before one, it logs what has changed since
//! the last: its timestamp, calls and locks. Calls that lead to no such access cost no space. The log is
//! a ring of segments, each of which can be read alone.

mod record;
mod packed;
mod index;
mod segments;
mod writer;
#[cfg(test)]
mod tests;

pub use index::{Found, fold_hash};
pub use record::{Access, LoggedLock};
pub use segments::History;
pub use writer::{Context, Entry, HistoryWriter, Locks};
