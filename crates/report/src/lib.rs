//! Findings, results files and output formats.
//!
//! The runtime makes a [`raw::RawFinding`] of addresses. A [`Resolver`] names them, which gives a
//! [`Finding`]. Findings reach `racewarden run` through the [`journal`], and leave it as [`text`]
//! and as a [`results`] file.
//!
//! This crate runs inside checked programs, so it starts no thread or process and no input may
//! make it panic.

#![forbid(unsafe_code)]

mod finding;
mod fingerprint;
mod identity;
pub mod journal;
mod locking;
mod names;
pub mod naming;
pub mod raw;
mod raw_schedule;
pub mod replay;
mod resolve;
pub mod results;
mod rust;
pub mod saved;
pub mod settings;
mod source;
pub mod suppress;
pub mod text;

pub use finding::{Excerpt, Finding, Frame, HeldLock, Kind, Memory, Place, Stack, Thread};
pub use identity::Identity;
pub use locking::{Edge, Object, Waiter};
pub use names::{bare_function, file_name};
pub use resolve::Resolver;
