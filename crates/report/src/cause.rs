//! What may explain a finding.

use std::collections::BTreeMap;
use std::hash::Hasher;

use fnv::FnvHasher;

use crate::{Cause, Finding, Memory, Place, Stack};

/// The role of a stack that shows a line to change.
const ROLE: &str = "cause";
pub(crate) const WEAK_ORDERING: &str = "weak-ordering";

impl Stack {
    /// Whether it shows a line that the finding's cause says to change.
    pub fn is_blamed(&self) -> bool {
        self.role == ROLE
    }
}

impl Finding {
    /// Gives the finding a cause, and the stacks of the lines to change.
    #[doc(hidden)]
    pub fn set_cause(&mut self, cause: Cause, stacks: Vec<Stack>) {
        // They are the last, so no index changes.
        self.stacks.retain(|stack| !stack.is_blamed());
        let blamed = |stack: Stack| Stack {
            role: ROLE.into(),
            context: true,
            ..stack
        };
        self.stacks.extend(stacks.into_iter().map(blamed));
        self.cause = Some(cause);
    }

    /// The lines that its cause says to change.
    pub fn blamed(&self) -> impl Iterator<Item = &Stack> {
        self.stacks.iter().filter(|stack| stack.is_blamed())
    }

    /// Those of them that are atomic operations, and so none of its own events.
    #[doc(hidden)]
    pub fn weak_steps(&self) -> impl Iterator<Item = &Stack> {
        let is_weak = self
            .cause
            .as_ref()
            .is_some_and(|it| it.kind == WEAK_ORDERING);
        self.blamed().filter(move |_| is_weak)
    }

    /// What it has in common with the findings that are shown with it: its cause, and if that is in doubt
    /// the object that it is on.
    #[doc(hidden)]
    pub fn group(&self) -> Option<(String, u64)> {
        let (cause, place) = (self.cause.as_ref()?, self.place.as_ref()?);
        let object = place.object_start().unwrap_or(place.address);
        Some((cause.id.clone(), if cause.tentative { object } else { 0 }))
    }
}

impl Place {
    /// The address of the global or the heap block that it lies in.
    pub(crate) fn object_start(&self) -> Option<u64> {
        match self.memory {
            Memory::Global { offset, .. } | Memory::Heap { offset, .. } => {
                self.address.checked_sub(offset)
            }
            _ => None,
        }
    }
}

/// The findings with each cause together, in the order of the first of each. One with no cause is alone.
#[doc(hidden)]
pub fn by_cause<'a>(findings: impl IntoIterator<Item = &'a Finding>) -> Vec<Vec<&'a Finding>> {
    let (mut groups, mut positions) = (
        Vec::<Vec<&Finding>>::new(),
        BTreeMap::<(String, u64), usize>::new(),
    );
    for finding in findings {
        let position = match finding.group() {
            Some(group) => *positions.entry(group).or_insert(groups.len()),
            None => groups.len(),
        };
        groups.resize_with(groups.len().max(position + 1), Vec::new);
        groups[position].push(finding);
    }
    groups
}

/// Why a prebuilt library is suspected.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    /// Both threads call it or are called by it.
    UsedByBoth,
    /// The program calls it, and it has atomic instructions.
    HasAtomics,
}

impl Cause {
    /// `library` may order the two accesses unseen. `others` are less likely to.
    #[doc(hidden)]
    pub fn prebuilt_library<'a>(
        library: &str,
        evidence: Evidence,
        others: impl Iterator<Item = &'a str>,
    ) -> Self {
        const MOST_OTHERS: usize = 3;
        let reason = match evidence {
            Evidence::UsedByBoth => {
                format!("both threads use `{library}`, which is not instrumented")
            }
            Evidence::HasAtomics => {
                format!("`{library}` has atomic operations, and is not instrumented")
            }
        };
        let mut message = format!(
            "{reason}; if it orders these accesses, run with `--sync-library {library}` or rebuild it \
             with Racewarden"
        );
        let others: Vec<_> = others
            .take(MOST_OTHERS)
            .map(|it| format!("`{it}`"))
            .collect();
        if !others.is_empty() {
            message += &format!("; the same goes for {}", others.join(", "));
        }
        Self::of_library(library, message)
    }

    /// The program has inlined the code of `library`, because of `setting`.
    #[doc(hidden)]
    pub fn inlined_library(library: &str, setting: &str) -> Self {
        let message = format!(
            "the program has inlined code of `{library}`, so what that orders is not seen; if it \
             orders these accesses, build without {setting}"
        );
        Self::of_library(library, message)
    }

    fn of_library(library: &str, message: String) -> Self {
        Self::new("prebuilt-library", library, message, true)
    }

    /// `change` tells this cause from others of its kind.
    pub(crate) fn new(kind: &str, change: &str, message: String, tentative: bool) -> Self {
        let mut hasher = FnvHasher::default();
        hasher.write(format!("{kind}\n{change}").as_bytes());
        let id = format!("{:08x}", hasher.finish() as u32);
        Self {
            id,
            kind: kind.into(),
            message,
            tentative,
        }
    }
}
