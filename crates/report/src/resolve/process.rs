//! Gives a finding its command and its test, and says which tests a deadlock has cost.

use crate::raw::{Harness, RawProcess};
use crate::{Finding, Kind};

pub(super) fn describe(finding: &mut Finding, process: &RawProcess) {
    finding.command.clone_from(&process.arguments);
    let harness = match &process.test {
        // Of a Rust test that pytest runs, the stacks give the narrower name.
        Some((harness, test)) if finding.test.is_none() || *harness == Harness::Nextest => {
            (finding.test, finding.tests) = (Some(test.clone()), vec![test.clone()]);
            Some(*harness)
        }
        _ => None,
    };
    if finding.kind == Kind::Deadlock
        && let Some(test) = &finding.test
        && let Some(advice) = way_around(harness, test, process)
    {
        finding.stopped_tests = true;
        finding.notes.push(format!(
            "the deadlock ended the process, so any later tests in it did not run; {advice}"
        ));
    }
}

/// How to run the other tests of the process, unless `test` had it to itself.
fn way_around(harness: Option<Harness>, test: &str, process: &RawProcess) -> Option<String> {
    let arguments = process.arguments.get(1..)?;
    let has = |word: &str| arguments.iter().any(|it| it == word);
    let (is_alone, option) = match harness {
        Some(Harness::Nextest) => return None,
        Some(Harness::GoogleTest) => (
            has(&format!("--gtest_filter={test}")),
            format!("--gtest_filter=-{test}"),
        ),
        Some(Harness::Catch2) => (has(test), format!("'~{test}'")),
        Some(Harness::Pytest) => (
            has(test) || process.pytest().is_none(),
            format!("--deselect '{test}'"),
        ),
        // Each doctest has a process, and only their names have spaces.
        None if test.contains(' ') || has("--exact") && has(test) => return None,
        None => (false, format!("--skip {}", test.trim_end_matches('.'))),
    };
    (!is_alone).then(|| format!("`{option}` leaves this one out"))
}
