//! The events of a trace, and the binary format in which runs are recorded. `docs/traces.md`
//! specifies the format.
//!
//! The runtime writes it, so this crate does no I/O of its own.

#![forbid(unsafe_code)]

pub mod blocks;
mod event;
mod note;
mod records;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

pub use event::{ANNOTATED, Event, Flags, MOST_ACCESS_BYTES, Op, Operand};
pub use note::Note;
pub use records::{Decoder, Encoder, Record};

/// The environment variable in which the commands name the file to record in.
pub const FILE_VARIABLE: &str = "RACEWARDEN_TRACE_FILE";

/// The file of a run's `number`th further process.
pub fn numbered(first: &Path, number: u64) -> PathBuf {
    let mut path = OsString::from(first);
    if number > 0 {
        path.push(format!(".{number}"));
    }
    path.into()
}
