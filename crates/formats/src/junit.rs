//! JUnit XML: a test case for each finding, one for each test that ran into any, and one for the completeness of the results.
//!
//! quick-junit escapes markup, but deletes control characters, so each text is made [`printable`]
//! first.

use std::time::Duration;

use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};
use racewarden_gate::{Merged, Standing};
use racewarden_report::text::{self, Words};
use racewarden_report::{Finding, Tested, by_test};

use crate::Report;
use crate::location::{own_frame, primary};
use crate::markup::printable;

const NAME: &str = "racewarden";

/// The document. New findings are failures, accepted ones are skipped, and incomplete results are
/// an error.
pub fn render(report: Report<'_>) -> String {
    let findings = report.merged.results.findings.iter();
    // Tests of different programs may have one name, and a dashboard would show only one of them.
    let tests = by_test(findings.clone());
    let tests = tests.chunk_by(|a, b| a.test == b.test);
    let mut suite = TestSuite::new(NAME);
    suite
        .set_time(Duration::ZERO)
        .add_test_cases(findings.map(|finding| finding_case(report, finding)))
        .add_test_cases(tests.filter_map(|namesakes| tested_case(report, namesakes)))
        .add_test_case(completeness_case(report.merged));
    let mut document = quick_junit::Report::new(NAME);
    document.add_test_suite(suite);
    document
        .to_string()
        .expect("writing UTF-8 to memory cannot fail")
}

fn finding_case(report: Report<'_>, finding: &Finding) -> TestCase {
    let (kind, details) = (finding.kind, text::render(finding, false));
    let standing = report.policy.standing(finding);
    let status = match standing {
        Standing::Fails => {
            let headline = Words::new(finding).headline();
            problem(NonSuccessKind::Failure, kind.name(), &headline, &details)
        }
        Standing::Known => skipped("in the baseline"),
        Standing::Tolerated => skipped("outside --fail-on"),
    };
    // Dashboards follow a test by its name, so that holds nothing that depends on the schedule.
    let name = format!("{kind} {}", finding.fingerprint);
    let mut case = test_case(&format!("{NAME}.{kind}"), &name, status);
    if standing != Standing::Fails {
        case.set_system_out(printable(&details));
    }
    let frame = primary(finding).and_then(own_frame);
    if let Some(file) = frame.and_then(|frame| frame.file.as_ref()) {
        case.extra.insert("file".into(), printable(file).into());
    }
    case
}

/// The case for the tests of one name. It has a line for each finding, whose own case has the report.
fn tested_case(report: Report<'_>, namesakes: &[Tested<'_>]) -> Option<TestCase> {
    let (name, mut details) = (namesakes.first()?.test?, String::new());
    for tested in namesakes {
        for finding in &tested.findings {
            let words = Words::new(finding);
            let place = primary(finding).and_then(|it| words.location(own_frame(it)?));
            let place = place.map(|it| format!(", at {it}")).unwrap_or_default();
            let (kind, fingerprint) = (finding.kind, &finding.fingerprint);
            details += &format!("{kind} {fingerprint}: {}{place}\n", words.headline());
        }
        details.extend(tested.rerun.map(|command| format!("rerun: {command}\n")));
    }
    let fails = |it: &&&Finding| report.policy.standing(it) == Standing::Fails;
    let failing = (namesakes.iter()).find_map(|it| Some((it, it.findings.iter().find(fails)?)));
    let status = match failing {
        Some((tested, first)) => {
            let message = text::outcome_of(tested);
            problem(
                NonSuccessKind::Failure,
                first.kind.name(),
                &message,
                &details,
            )
        }
        None => skipped("its findings are in the baseline or outside --fail-on"),
    };
    Some(test_case(&format!("{NAME}.test"), name, status))
}

fn completeness_case(Merged { results, gaps, .. }: &Merged) -> TestCase {
    let status = match gaps.first() {
        Some(first) => problem(NonSuccessKind::Error, "incomplete", first, &gaps.join("\n")),
        None => TestCaseStatus::success(),
    };
    let closing = text::closing(results, false) + &text::summary(results, false);
    let mut case = test_case(NAME, "every run was checked to its end", status);
    case.set_system_out(printable(&closing));
    case
}

fn test_case(class: &str, name: &str, status: TestCaseStatus) -> TestCase {
    let mut case = TestCase::new(printable(name), status);
    case.set_classname(class).set_time(Duration::ZERO);
    case
}

fn problem(outcome: NonSuccessKind, kind: &str, message: &str, details: &str) -> TestCaseStatus {
    let mut status = TestCaseStatus::non_success(outcome);
    status
        .set_type(kind)
        .set_message(printable(message))
        .set_description(printable(details));
    status
}

fn skipped(reason: &str) -> TestCaseStatus {
    let mut status = TestCaseStatus::skipped();
    status.set_message(reason);
    status
}
