//! Merged results in the formats that other tools read, one a module.
//!
//! Names from the checked program reach a format through `text::Words`, which spells out control
//! characters, and then through the format's own escaping. None of this is linked into checked
//! programs.

#![forbid(unsafe_code)]

pub mod dot;
pub mod github;
mod graph;
pub mod html;
pub mod junit;
mod markup;
mod rules;
pub mod sarif;

use std::path::Path;

use racewarden_gate::{Merged, Policy};
use racewarden_report::{Finding, Frame, Stack};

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

/// The frame to point a reviewer at: the innermost in the repository, or else the stack's site.
fn own_frame(stack: &Stack) -> Option<&Frame> {
    stack
        .frames
        .iter()
        .find(|frame| is_own(frame))
        .or(stack.site())
}

fn is_own(frame: &Frame) -> bool {
    !frame.library
        && frame
            .file
            .as_ref()
            .is_some_and(|file| Path::new(file).is_relative())
}

/// The event at which a finding is shown: the first that passes through the repository.
fn primary(finding: &Finding) -> Option<&Stack> {
    let own = finding
        .events()
        .find(|stack| stack.frames.iter().any(is_own));
    own.or_else(|| finding.events().find(|stack| !stack.frames.is_empty()))
}
