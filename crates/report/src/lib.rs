//! Findings: how they are built, named, filtered, printed and saved.
//!
//! The runtime makes a [`raw::RawFinding`] of addresses. A [`Resolver`] names them, which gives a
//! [`Finding`]. Findings reach `racewarden run` through the [`journal`], and leave it as [`text`]
//! and as a [`results`] file.
//!
//! This crate runs inside checked programs, so it starts no thread or process and no input may
//! make it panic.

#![forbid(unsafe_code)]

// A module imports only those listed before it.

// Findings, with addresses and with names.
pub mod raw;
mod finding;
mod cause;
mod tested;

// What makes two findings the same problem.
mod names;
mod dependency;
mod source;
mod identity;
mod fingerprint;
mod rust;

// Which findings are reported, and which of those fail.
pub mod suppress;
#[doc(hidden)]
pub mod filter;
mod standing;

// The findings of a whole run, and their wording.
pub mod results;
pub mod text;

// From addresses to names, and from a run's processes to its results.
mod resolve;
pub mod naming;
#[doc(hidden)]
pub mod collector;
pub mod journal;

pub use cause::{Evidence, by_cause};
pub use finding::{
    Cause, Edge, Excerpt, Finding, Frame, HeldLock, Kind, MatchedNames, Memory, Object, Place,
    Rerun, Stack, Thread, Waiter,
};
pub use identity::Identity;
pub use names::{bare_function, file_name};
pub use resolve::Resolver;
pub use standing::Standing;
#[doc(hidden)]
pub use tested::{Tested, by_test};

// These modules have moved to `racewarden-input`, and are re-exported under their former paths.
pub use racewarden_input::{schedule as replay, settings, text_file as saved};
