//! The cause `weak-ordering`: atomic operations that should have released or acquired.

use std::collections::BTreeSet;

use racewarden_engine::causes::Operation;
use racewarden_engine::{LoadOrder, StoreOrder};

use super::{Explanation, line_of, located};
use crate::cause::WEAK_ORDERING;
use crate::dependency::is_in_dependency;
use crate::names::file_name;
use crate::raw::{RawLink, RawPath, RawStep};
use crate::resolve::draft::Draft;
use crate::{Cause, Finding, Frame, Memory, Place, Stack, source};

/// Whether the frame belongs to a language's atomic types, or to a crate that stands in for them.
fn is_atomic_type(frame: &Frame) -> bool {
    let file = frame.file.as_deref().unwrap_or("");
    let is_theirs = frame.library || is_in_dependency(frame);
    is_theirs
        && (file_name(file).contains("atomic")
            || file.contains("/__atomic/")
            || file.contains("/portable-atomic"))
}

/// One end of a link, with names.
struct Step {
    operation: Operation,
    is_weak: bool,
    stack: Stack,
}

impl Step {
    /// `None` for a weak step whose order is not the user's to choose, such as one inside `Arc`.
    fn new(draft: &mut Draft<'_>, raw: &RawStep) -> Option<Self> {
        let mut stack = draft.stack("", &raw.event);
        let caller = stack.frames.iter().position(|it| !is_atomic_type(it));
        let is_own =
            |frame: &Frame| !frame.library && !is_in_dependency(frame) && frame.file.is_some();
        if raw.is_weak {
            let caller = caller.filter(|&it| is_own(&stack.frames[it]))?;
            stack.frames[..caller]
                .iter_mut()
                .for_each(|it| it.library = true);
            stack.source = stack.site().and_then(source::excerpt);
        }
        Some(Self {
            operation: Operation::from_bits(raw.operation),
            is_weak: raw.is_weak,
            stack,
        })
    }

    fn is_modify(&self) -> bool {
        self.operation.reads() && self.operation.writes()
    }

    fn noun(&self) -> &'static str {
        match (self.operation.reads(), self.operation.writes()) {
            (true, true) => "read-modify-write",
            (true, false) => "load",
            _ => "store",
        }
    }

    fn located(&self) -> String {
        located(self.noun(), &self.stack)
    }

    /// What is wrong with a step that fails to do `verb`.
    fn fault(&self, verb: &str) -> String {
        match self.operation.acquires() || self.operation.releases() {
            true => format!("{} does not {verb}", self.located()),
            false => format!("{} is relaxed", self.located()),
        }
    }

    fn fix(&self, name: &str, verb: &str) -> String {
        match (self.is_modify(), verb) {
            (false, "release") => format!("make {name} a release"),
            (false, _) => format!("make {name} an acquire"),
            (true, "release") => format!("make {name} release"),
            (true, _) => format!("make {name} acquire, or put an acquire fence after it"),
        }
    }
}

/// What is wrong with a link that has a weak end, and how to mend it.
fn describe(write: &Step, read: &Step, is_tentative: bool) -> String {
    let did_read = if is_tentative {
        "may have read"
    } else {
        "read"
    };
    let name = |step: &Step| match write.noun() == read.noun() {
        true => step.located(),
        false => format!("the {}", step.noun()),
    };
    let (write_fault, read_fault) = (write.fault("release"), read.fault("acquire"));
    match (write.is_weak, read.is_weak) {
        (true, false) => {
            let how = if read.operation.acquires() {
                "with acquire"
            } else {
                "before an acquire fence"
            };
            let fix = write.fix(&name(write), "release");
            format!(
                "{write_fault}; {} {did_read} its value {how}; {fix}",
                read.located()
            )
        }
        (false, _) => {
            let how = if write.operation.releases() {
                "released"
            } else {
                "wrote after a release fence"
            };
            let fix = read.fix(&name(read), "acquire");
            format!(
                "{read_fault}; it {did_read} the value that {} {how}; {fix}",
                write.located()
            )
        }
        (true, true) if write.located() == read.located() => {
            format!(
                "{write_fault}; it may be meant to order these accesses; if so, make it acquire and release"
            )
        }
        (true, true) => format!(
            "{write_fault}, and {read_fault}; they may be meant to order these accesses; if so, {} and {}",
            write.fix(&name(write), "release"),
            read.fix(&name(read), "acquire")
        ),
    }
}

/// Whether a link is two relaxed read-modify-writes, as of any statistics counter. Only a reference count is
/// meant to order anything: one in the heap block that raced, or that has led to a free.
pub(super) fn is_only_counting(path: &RawPath, finding: &Finding) -> bool {
    let relaxed = Operation::modify(LoadOrder::Relaxed, StoreOrder::Relaxed).to_bits();
    let counts = |link: &&RawLink| {
        [&link.write, &link.read]
            .iter()
            .all(|it| it.is_weak && it.operation == relaxed)
    };
    let is_in_block = |link: &RawLink| match &finding.place {
        Some(
            place @ Place {
                memory: Memory::Heap { size, .. },
                ..
            },
        ) => (place.object_start()).is_some_and(|start| link.address.wrapping_sub(start) < *size),
        _ => false,
    };
    let frees = finding.stacks.first().is_some_and(|it| it.role == "free");
    !frees && !path.links.iter().filter(counts).all(is_in_block)
}

/// `None` if a weak step of `path` is not the user's to change.
pub(super) fn explain(draft: &mut Draft<'_>, path: &RawPath) -> Option<Explanation> {
    let (mut faults, mut blamed) = (Vec::new(), Vec::new());
    for link in path
        .links
        .iter()
        .filter(|it| it.write.is_weak || it.read.is_weak)
    {
        let (write, read) = (
            Step::new(draft, &link.write)?,
            Step::new(draft, &link.read)?,
        );
        faults.push(describe(&write, &read, path.is_tentative));
        blamed.extend(
            [write, read]
                .into_iter()
                .filter(|it| it.is_weak)
                .map(|it| it.stack),
        );
    }
    let mut lines = BTreeSet::new();
    blamed.retain(|stack| lines.insert(line_of(stack).unwrap_or_default()));
    let change = Vec::from_iter(lines).join("\n");
    let cause = Cause::new(
        WEAK_ORDERING,
        &change,
        faults.join("; also, "),
        path.is_tentative,
    );
    Some((cause, blamed))
}
