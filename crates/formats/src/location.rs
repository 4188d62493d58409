//! Chooses the place in the repository at which a finding is shown.

use std::path::Path;

use racewarden_report::{Finding, Frame, Stack};

/// The frame to point a reviewer at: the innermost in the repository, or else the stack's site.
pub fn own_frame(stack: &Stack) -> Option<&Frame> {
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
pub fn primary(finding: &Finding) -> Option<&Stack> {
    let own = finding
        .events()
        .find(|stack| stack.frames.iter().any(is_own));
    own.or_else(|| finding.events().find(|stack| !stack.frames.is_empty()))
}
