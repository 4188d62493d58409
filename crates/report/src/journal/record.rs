//! The records of a journal file.

use serde::{Deserialize, Serialize};

use crate::Finding;
use crate::raw::RawFinding;
use crate::suppress::Rule;

/// The version of the records, which a process states in [`Record::Started`].
pub const VERSION: u32 = 2;

/// One line of a process's file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "only one exists at a time")]
pub enum Record {
    /// A process with the runtime has started. The ids of the records after it start afresh.
    Started {
        /// The [`VERSION`] that its runtime writes.
        version: u32,
        /// Its process id.
        pid: u32,
        /// Its executable.
        program: String,
        /// Whether it writes [`Record::Instrumented`]. One that does not is taken to be instrumented.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        lists_modules: bool,
    },
    /// The process has loaded an executable or a library with instrumented code.
    Instrumented {
        /// Its path.
        module: String,
    },
    /// The process has been given a name by `--sync-library`, or has loaded a library that fits it.
    NamedLibrary {
        /// The name.
        name: String,
        /// Whether it is the latter.
        is_loaded: bool,
    },
    /// A finding, written before the slow work of naming its addresses.
    Raw {
        /// A number that is unique in the process.
        id: u64,
        /// The finding.
        finding: RawFinding,
    },
    /// The raw finding `id`, with its addresses named. It may be a repeat, or suppressed: only the
    /// reader knows all the suppressions, and they come before repeats are dropped.
    Resolved {
        /// The id of the raw record.
        id: u64,
        /// The finding.
        finding: Finding,
    },
    /// The suppressions that the process found in its environment and its code.
    Suppressions {
        /// The rules.
        rules: Vec<Rule>,
    },
    /// The process could not be checked any further, and ends.
    GaveUp {
        /// Why.
        message: String,
    },
    /// The process has reached the step limit of its schedule, and ends.
    CutShort,
    /// Something could not be checked, or was dropped.
    Warning {
        /// What, and why.
        message: String,
    },
}

/// The warning for a name of `--sync-library`'s that no library has fitted.
#[doc(hidden)]
pub fn no_such_library(name: &str) -> String {
    format!(
        "`--sync-library {name}` had no effect, as no shared library of that name was loaded; `ldd` \
         lists a program's libraries"
    )
}

impl Record {
    /// The record as one line with its line feed, to be appended in one `write`.
    pub fn to_line(&self) -> Vec<u8> {
        // These types always serialise. If one did not, the empty line would count as damaged.
        let mut line = serde_json::to_vec(self).unwrap_or_default();
        line.push(b'\n');
        line
    }
}
