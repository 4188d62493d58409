//! Memory accesses, from the miss of a hook on.
//!
//! The `fast` path is a few steps that call nothing and cannot find a race. The `general` path deals
//! with any plain access, and `atomic` with that of an atomic operation.

pub mod fast;
mod general;
mod atomic;

pub(crate) use atomic::{atomic, atomic_target, granule_of_atomic, log_subsumed};
pub use general::{Checked, check, read, sized, write};
