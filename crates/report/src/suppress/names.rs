//! The names in a finding that rules are matched against.
//!
//! As in ThreadSanitizer, these are the function, file and module of each frame of the problem's own
//! stacks, and the name and module of its global. The stacks that allocated the memory or started
//! the threads do not count, except that a leaked thread is known by its start.

use super::spelling::spellings;
use crate::{Finding, Frame, MatchedNames, Memory, Stack};

impl MatchedNames {
    pub(super) fn of(finding: &Finding) -> Self {
        let holds = finding.waiters.iter().flat_map(|it| &it.holds).copied();
        let mut names = Self::default();
        for stack in finding.events().chain(finding.stacks_at(holds)) {
            let frames = stack.frames.iter();
            names.all.extend(frames.clone().flat_map(names_of_frame));
            (names.innermost).extend(frames.take(1).flat_map(names_of_frame));
            names.calling_modules.extend(calling_module(stack).cloned());
        }
        names.all.extend(names_of_globals(finding));
        names
    }

    /// If so, every rule that matches these names matches `other` too.
    pub(super) fn is_subset(&self, other: &Self) -> bool {
        self.all.is_subset(&other.all)
            && self.innermost.is_subset(&other.innermost)
            && self.calling_modules.is_subset(&other.calling_modules)
    }

    pub(super) fn intersection(&self, other: &Self) -> Self {
        Self {
            all: &self.all & &other.all,
            innermost: &self.innermost & &other.innermost,
            calling_modules: &self.calling_modules & &other.calling_modules,
        }
    }
}

pub(super) fn names_of_frame(frame: &Frame) -> impl Iterator<Item = String> {
    let functions = frame.function.iter().chain(&frame.signature);
    let paths = frame.file.iter().chain(&frame.module);
    functions.flat_map(|it| spellings(it)).chain(paths.cloned())
}

/// The module that called the intercepted function in which the event happened.
fn calling_module(stack: &Stack) -> Option<&String> {
    match &stack.frames[..] {
        [intercepted, caller, ..] if intercepted.library && intercepted.offset.is_none() => {
            caller.module.as_ref()
        }
        _ => None,
    }
}

fn names_of_globals(finding: &Finding) -> impl Iterator<Item = String> {
    let objects = finding
        .events()
        .filter_map(|stack| stack.object.as_ref()?.place());
    finding.place.iter().chain(objects).flat_map(|place| {
        let (name, module) = match &place.memory {
            Memory::Global { name, module, .. } => (Some(name), module.as_ref()),
            Memory::Module { module, .. } => (None, Some(module)),
            _ => (None, None),
        };
        name.into_iter()
            .flat_map(|it| spellings(it))
            .chain(module.cloned())
    })
}
