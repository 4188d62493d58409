//! JUnit XML: a test case for each finding, and one for the completeness of the results.
//!
//! quick-junit escapes markup, but deletes control characters, so each text is made [`printable`]
//! first.

use std::time::Duration;

use quick_junit::{NonSuccessKind, TestCase, TestCaseStatus, TestSuite};
use racewarden_gate::{Merged, Standing};
use racewarden_report::Finding;
use racewarden_report::text::{self, Words};

use crate::Report;
use crate::location::{own_frame, primary};
use crate::markup::printable;

const NAME: &str = "racewarden";

/// The document. New findings are failures, accepted ones are skipped, and incomplete results are
/// an error.
pub fn render(report: Report<'_>) -> String {
    let findings = report.merged.results.findings.iter();
    let mut suite = TestSuite::new(NAME);
    suite
        .set_time(Duration::ZERO)
        .add_test_cases(findings.map(|finding| finding_case(report, finding)))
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
