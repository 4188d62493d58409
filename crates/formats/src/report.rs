//! The input of every format.

use std::path::Path;

use racewarden_gate::{Merged, Policy};

/// What a format renders.
#[derive(Clone, Copy)]
pub struct Report<'a> {
    /// The results, with source paths relative to the repository where they lie in it.
    pub merged: &'a Merged,
    /// Which findings are known, and which fail.
    pub policy: &'a Policy,
    /// The repository on this machine.
    pub root: Option<&'a Path>,
}
