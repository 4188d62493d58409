//! Shadow memory: where the engine's cells are kept. Nothing is ever evicted.
//!
//! | Place | Holds | Module |
//! |---|---|---|
//! | primary cells | a write and a read for each word | `map` |
//! | overflow cells | one more of each, paged in when used | `map` |
//! | overflow lists | the other cells of a word whose bytes have different histories | `overflow` |
//! | read sets | the reads of further concurrent readers, in a set for each thread | `read_sets` |
//! | | each thread's accesses to an atomic that many keep using | `contended` |
//!
//! An access is tried against the hit test (`hit`), then the updates that take no lock (`replace`
//! and `unlocked`), and then those that do (`common` and `update`). `access` is the interface.
//!
//! Every update takes a `log` closure. It is called before any cell that the access leaves can be
//! seen, perhaps more than once, and not at all if the shadow already subsumes the access.
//!
//! # Two threads at the same instant
//!
//! A thread changes a word under its lock bit, unless the word is already its own or it is
//! sweeping a range. If another thread comes to the word between such a load and its store, the
//! two accesses may miss each other and the newcomer's cell may be lost. Cells are whole machine
//! words and overflow lists check their address, so that never invents a race.

mod access;
mod common;
pub mod constants;
mod contended;
mod hit;
mod local;
mod map;
mod overflow;
mod range;
mod read_sets;
mod replace;
mod slot;
#[cfg(test)]
mod tests;
mod unlocked;
mod update;

pub use access::{Probe, try_update_range, update_range, words_of};
pub use hit::{IGNORED, set_current_epoch};
use local::Encounters;
pub use local::{Cause, Encounter, Local};
pub use map::{CHUNKS, Word, overlaps};
pub use overflow::POOL;
pub use range::{Afterwards, claim, clear, used_pages};
pub(crate) use range::{discard, mark_used};
pub use read_sets::ReadSets;
