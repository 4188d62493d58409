//! Chooses the cause of a race from its clues, and puts it into words.

mod missing_lock;
mod weak_ordering;

use super::draft::Draft;
use super::lookup::Names;
use crate::names::file_name;
use crate::raw::RawFinding;
use crate::{Cause, Finding, Stack};

/// A cause, and the lines that it says to change.
type Explanation = (Cause, Vec<Stack>);

/// A path through atomics that is sure comes before a missing lock, and one that is not comes after. So does
/// any path that starts under the lock, as in double-checked locking.
pub(super) fn explain(finding: &mut Finding, raw: &RawFinding, names: &mut dyn Names) {
    // What is named here adds no thread, note or allocation to the finding.
    let mut draft = Draft::new(names, raw, None);
    let mut paths = raw
        .clues
        .paths
        .iter()
        .filter(|path| !weak_ordering::is_only_counting(path, finding));
    let weak = paths.find_map(|path| Some((path, weak_ordering::explain(&mut draft, path)?)));
    let was_locked =
        (finding.stacks.get(1).and_then(|it| it.locks.as_ref())).is_some_and(|it| !it.is_empty());
    let explanation = match weak {
        Some((path, weak)) if !path.is_tentative || path.keeps_locks && was_locked => Some(weak),
        weak => missing_lock::explain(&mut draft, finding).or(weak.map(|it| it.1)),
    };
    if let Some((cause, stacks)) = explanation {
        finding.set_cause(cause, stacks);
    }
}

/// `queue.c:15`, which reads the same wherever the project was built.
fn line_of(stack: &Stack) -> Option<String> {
    let site = stack.site()?;
    let file = file_name(site.file.as_ref()?);
    Some(
        site.line
            .map_or_else(|| file.into(), |line| format!("{file}:{line}")),
    )
}

/// `the store at queue.c:15`.
fn located(noun: &str, stack: &Stack) -> String {
    match line_of(stack) {
        Some(line) => format!("the {noun} at {line}"),
        None => format!("the {noun} by thread `{}`", stack.thread),
    }
}
