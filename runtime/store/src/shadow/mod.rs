//! Shadow memory: where the engine's cells are kept. Nothing is ever evicted.
//!
//! Each 16 bytes of the program, a *granule*, have four cells in the lanes of one vector. Cells that do
//! not fit go to an `overflow` list. Reads and atomic accesses that many threads make at once go to `sets`
//! of each thread's own. An access meets the `hit` test, then the `fast` path, and then the `general` one.
//!
//! Every update takes a `log` closure. It is called before any cell that the access leaves can be
//! seen, perhaps more than once, and not at all if the shadow already subsumes the access.
//!
//! # Two threads at the same instant
//!
//! A thread takes a lane with a compare-exchange. It uses plain stores for its own cells and sets, for a
//! granule in which it has been and no other thread has a concurrent cell, and for a long range. If another thread comes between such
//! a load and its store, the two accesses may miss each other and the newcomer's cell may be lost. Cells
//! are whole machine words, so that never invents a race.

// A module imports only those listed before it.

pub mod constants;
mod cell;
mod map;
mod hit;
mod sets;
mod overflow;
mod local;
mod fast;
mod general;
mod range;
#[cfg(test)]
mod tests;

pub use cell::{GRANULE_BYTES, Mask, WideCell, mask_of};
pub use fast::View;
pub use hit::{HOOK_MAP, IGNORED, Ignored, set_current_epoch, use_avx2};
pub use local::{Cause, Encounter, Local};
pub use map::{Chunk, Granule, overlaps};
pub use range::{Afterwards, Short, claim, clear, granules_of, update_range, used_pages};
pub(crate) use range::{discard, mark_used};
pub use sets::Sets;
