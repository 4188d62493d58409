//! From the results files of many runs to one verdict.
//!
//! [`Merged`] reads them, a [`Baseline`] lists the findings that a team has accepted, and a
//! [`Policy`] says which of the others fail. None of this is linked into checked programs.

#![forbid(unsafe_code)]

mod baseline;
mod merge;
mod policy;
pub mod repository;

pub use baseline::Baseline;
pub use merge::Merged;
pub use policy::{Kinds, Policy, Verdict};
pub use racewarden_report::Standing;
