//! What the text report says of tests.

use racewarden_input::escape::{clip, escape};

use super::style::Style;
use super::words::Words;
use crate::{Finding, Kind, Tested, by_test};

const NAME_LIMIT: usize = 600;

/// The list of the tests that ran into `findings`, each with the command that runs it again.
pub fn test_list<'a>(findings: impl IntoIterator<Item = &'a Finding>, colour: bool) -> String {
    let mut text = String::new();
    let mut heading = None;
    for tested in by_test(findings) {
        let noun = tested.test.map_or("commands", |_| "tests");
        if heading.replace(noun) != Some(noun) {
            text += &Style::Strong.paint(&format!("{noun} with findings:"), colour);
            text += "\n";
        }
        let (outcome, rerun) = (outcome_of(&tested), tested.rerun.map(escape));
        text += &match tested.test {
            Some(test) => format!("  {}: {outcome}\n", clip(test, NAME_LIMIT)),
            None => format!("  {outcome}\n"),
        };
        text.extend(rerun.map(|command| format!("    {command}\n")));
    }
    text
}

/// `2 data-race, 1 deadlock`, and whether later tests were lost.
pub fn outcome_of(tested: &Tested<'_>) -> String {
    let kinds: Vec<_> = tested.findings.iter().map(|it| it.kind).collect();
    let has_stopped = tested.findings.iter().any(|it| it.stopped_tests);
    let loss = "; the deadlock kept any later tests from running";
    kind_counts(&kinds) + if has_stopped { loss } else { "" }
}

pub(super) fn kind_counts(kinds: &[Kind]) -> String {
    let of_kind = |kind: &Kind| {
        let count = kinds.iter().filter(|other| *other == kind).count();
        (count > 0).then(|| format!("{count} {kind}"))
    };
    let counts: Vec<_> = Kind::ALL.iter().filter_map(of_kind).collect();
    counts.join(", ")
}

/// The line for a test that has run into a finding which is printed already.
pub fn further_test(test: &str, finding: &Finding, colour: bool) -> String {
    let site = finding.events().find_map(|it| it.site());
    let place = site.and_then(|site| Words::new(finding).location(site));
    format!(
        "{}: the test `{}` also ran into the {}{}\n",
        Style::Warning.paint("note", colour),
        clip(test, NAME_LIMIT),
        finding.kind,
        place.map(|it| format!(" at {it}")).unwrap_or_default()
    )
}

/// The heading and the text of a finding's line about its tests, or else about its command.
pub(super) fn remark(finding: &Finding) -> Option<(&'static str, String)> {
    const NAMED: usize = 5;
    let (heading, text) = match finding.test_names() {
        [] if finding.reruns.is_empty() => return None,
        [] => ("command", finding.command.join(" ")),
        [test] => ("test", test.clone()),
        tests if tests.len() <= NAMED => ("tests", tests.join(", ")),
        tests => {
            let (named, more) = (tests[..NAMED].join(", "), tests.len() - NAMED);
            ("tests", format!("{named} and {more} more"))
        }
    };
    Some((heading, clip(&text, NAME_LIMIT)))
}
