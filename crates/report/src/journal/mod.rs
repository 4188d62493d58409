//! How checked processes hand their findings to `racewarden run`.
//!
//! The command names a folder in [`DIR_VARIABLE`]. Each process appends [`Record`]s, one JSON line
//! each, to a file of its own there, and a [`JournalReader`] reads them. A record is in the file as
//! soon as its `write` returns, so it outlasts a crash, `_exit`, `exec` or SIGKILL.

pub mod accepted;
#[doc(hidden)]
pub mod lost;
#[doc(hidden)]
pub mod printing;
mod reader;
mod record;
mod tail;

pub use reader::JournalReader;
pub use record::{Record, VERSION, no_such_library};

/// The former name of [`JournalReader`].
#[deprecated(note = "renamed to `JournalReader`")]
pub type Gatherer = JournalReader;

/// The former name of [`accepted`].
#[deprecated(note = "renamed to `accepted`")]
pub mod leniency {
    pub use super::accepted::{Accepted, publish, read as accepted, read_rules as rules};
}

/// The environment variable that names the journal's folder.
pub const DIR_VARIABLE: &str = "RACEWARDEN_JOURNAL_DIR";

/// The name of a memory file that the command keeps open during a run. It has the variables that the
/// run's processes get, in the form of `/proc/PID/environ`, for one that was started without them.
#[doc(hidden)]
pub const VARIABLES_FILE: &str = "racewarden-variables";
