//! The report for people, on a terminal or in a log.

mod chain;
mod locks;
mod look;
mod page;
mod style;
mod tested;
mod words;

use crate::Kind;
use crate::results::{Incomplete, Results};
use crate::suppress::Usage;

pub use locks::shown;
pub use look::Look;
pub use page::{columns, render, render_all, render_briefly};
pub use racewarden_input::escape::{clip, escape};
use style::Style;
pub use style::use_colour;
#[doc(hidden)]
pub use tested::{further_test, outcome_of, test_list};
pub use words::{Words, counted};

const WARNING_LIMIT: usize = 1000;

/// One of a run's warnings, with its line feed.
pub fn warning(message: &str, colour: bool) -> String {
    let heading = Style::Warning.paint("warning", colour);
    format!("{heading}: {}\n", clip(message, WARNING_LIMIT))
}

/// What comes between the findings and the summary: snapshots, warnings and unused suppressions.
pub fn closing(results: &Results, colour: bool) -> String {
    let snapshots = results.snapshots.iter().map(|it| render(it, colour) + "\n");
    let warnings = results.warnings.iter().map(|it| warning(it, colour));
    let unused = results.suppressions.iter().filter(|it| it.matched == 0);
    snapshots.chain(warnings).chain(unused.map(usage)).collect()
}

/// How often a suppression was of use, with its line feed.
pub fn usage(usage: &Usage) -> String {
    let matched = match usage.matched {
        0 => "is unused".into(),
        count => format!("matched {}", counted(count, "finding", "findings")),
    };
    let note = format!(
        "{}: the suppression `{}` {matched}",
        usage.origin, usage.rule
    );
    format!("note: {}\n", clip(&note, WARNING_LIMIT))
}

/// The line that closes a run, with its line feed: `racewarden: 2 findings (2 data-race) in 1 process`.
pub fn summary(results: &Results, colour: bool) -> String {
    let kinds: Vec<_> = results.findings.iter().map(|it| it.kind).collect();
    let checked = match results.stats.events {
        Some(events) => counted(events, "event", "events"),
        None => counted(results.stats.processes, "process", "processes"),
    };
    let mut text = format!("{} in {checked}", tally(&kinds));
    if let Some(count @ 1..) = results.stats.racy_variables {
        text += &format!(", {}", counted(count, "racy variable", "racy variables"));
    }
    if results.stats.schedules > 0 {
        text += &format!(
            ", {}",
            counted(results.stats.schedules, "schedule", "schedules")
        );
    }
    if results.stats.schedules_cut_short > 0 {
        text += &format!(" ({} cut short)", results.stats.schedules_cut_short);
    }
    if results.stats.suppressed > 0 {
        text += &format!(", {} suppressed", results.stats.suppressed);
    }
    if !results.warnings.is_empty() {
        let warnings = counted(results.warnings.len() as u64, "warning", "warnings");
        text += &format!(", {warnings}");
    }
    match results.incomplete {
        Some(reason @ Incomplete::NothingChecked) if kinds.is_empty() => {
            text = format!("nothing was checked: {reason}");
        }
        Some(reason) => text += &format!("; incomplete: {reason}"),
        None => {}
    }
    let style = match (kinds.is_empty(), results.complete) {
        (false, _) => Style::Error,
        (true, false) => Style::Warning,
        (true, true) => Style::Success,
    };
    let partly: String = results
        .stats
        .modules
        .iter()
        .filter_map(partly_checked)
        .collect();
    format!("{partly}{}: {text}\n", style.paint("racewarden", colour))
}

/// A line for a module that has plain code beside the instrumented.
fn partly_checked(module: &crate::results::CheckedModule) -> Option<String> {
    const NAMED: usize = 3;
    let (checked, plain) = (module.instrumented_files?, &module.plain_files);
    let mut names = plain[..plain.len().min(NAMED)].join(", ");
    if plain.len() > NAMED {
        names += &format!(" and {} more", plain.len() - NAMED);
    }
    let (name, all) = (crate::file_name(&module.path), checked + plain.len() as u64);
    let line = format!(
        "racewarden: checked {checked} of the {all} source files of `{name}`; not instrumented: {names}"
    );
    (!plain.is_empty()).then(|| racewarden_input::escape::escape(&line) + "\n")
}

/// The closing line of a program that runs by itself, given the kind of each of its findings.
pub fn process_summary(kinds: &[Kind], colour: bool) -> String {
    let style = match kinds {
        [] => Style::Success,
        _ => Style::Error,
    };
    format!("{}: {}\n", style.paint("racewarden", colour), tally(kinds))
}

fn tally(kinds: &[Kind]) -> String {
    if kinds.is_empty() {
        return "no findings".into();
    }
    let total = counted(kinds.len() as u64, "finding", "findings");
    format!("{total} ({})", tested::kind_counts(kinds))
}
