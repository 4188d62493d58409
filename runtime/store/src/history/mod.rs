//! What each thread did lately, so that a cell can be traced back to its stack and locks.
//!
//! A thread logs the accesses that change the shadow, and each change of its timestamp and locks. It logs
//! its calls only before an access, so those that lead to none cost no space. The log is a ring of
//! segments, each of which can be read alone.

mod record;
mod packed;
mod index;
mod segments;
mod recall;
mod writer;
#[cfg(test)]
mod tests;

pub use index::{Found, fold_hash};
pub use recall::{Origin, Recalled, Stretch};
pub use record::{Access, LoggedLock};
pub use segments::History;
pub use writer::{Context, Entry, HistoryWriter};
