//! Memory accesses, from the miss of a hook on.
//!
//! The `fast` path is a few steps that call nothing and cannot find a race. The `general` path deals
//! with any access.

pub mod fast;
mod general;

pub use general::{Checked, check, read, sized, write};
pub(crate) use general::{atomic, atomic_target, granule_of_atomic};
