//! The executables and shared libraries of a process.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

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

impl Module {
    /// The file's path.
    pub fn file(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }

    /// Whether `address` lies in this module.
    pub fn contains(&self, address: u64) -> bool {
        (self.start..self.end).contains(&address)
    }

    /// What the file calls `address`: the same in every run, wherever the module is loaded.
    pub fn offset(&self, address: u64) -> u64 {
        address.wrapping_sub(self.bias)
    }
}
