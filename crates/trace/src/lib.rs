//! Reads traces of several formats, and replays them through the engine. `docs/traces.md` describes
//! the formats.
//!
//! A reader turns its format into batches of the same events, and fills in the `names` of their
//! numbers. [`Analysis`] gives the events to `replay`, and [`convert`] writes them out again. Neither
//! keeps an event, so memory follows what the trace mentions and not its length.

#![deny(unsafe_code)]

// A module imports only those listed before it.

pub mod limits;
mod error;
mod processor;
mod table;
mod names;
mod read;
mod replay;
mod findings;
mod analysis;
mod convert;

#[doc(hidden)]
pub use analysis::PartialResults;
pub use analysis::{Analysis, Options};
pub use convert::{Converted, convert};
pub use error::Error;
