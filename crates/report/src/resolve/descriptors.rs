//! Races on file descriptors. To the runtime a use is a read, and opening and closing are writes.

use super::Draft;
use crate::Memory;
use crate::raw::{Action, RawAccess, RawEvent};

impl Draft<'_> {
    pub(super) fn descriptor(&mut self, number: i32, opened: Option<&RawEvent>) -> Memory {
        Memory::Descriptor {
            number,
            opening: opened.map(|opened| self.context("opening", opened)),
        }
    }
}

/// What a message calls an access to a descriptor that was `opened` there.
pub(super) fn noun(access: &RawAccess, opened: Option<&RawEvent>) -> &'static str {
    let stack = &access.event.stack;
    match access.action {
        Action::Read => "use",
        _ if stack.is_empty() && opened.is_some() => "opening or close",
        _ if opened.is_some_and(|opened| opened.stack.first() == stack.first()) => "opening",
        _ => "close",
    }
}
