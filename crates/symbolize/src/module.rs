//! The executables and shared libraries of a process.

use serde::{Deserialize, Serialize};

/// An ELF file as one process has it mapped.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Module {
    /// The file's absolute path, as bytes because a path need not be UTF-8.
    pub path: Vec<u8>,
    /// What the loader added to the addresses in the file.
    pub bias: u64,
    /// The first mapped address.
    pub start: u64,
    /// One past the last mapped address.
    pub end: u64,
}
