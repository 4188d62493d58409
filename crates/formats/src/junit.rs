//! JUnit XML: a test case for each finding, and one for the completeness of the results.

use racewarden_gate::Standing;
use racewarden_report::text::{self, Words};
use racewarden_report::{Finding, Kind};

use crate::Report;
use crate::location::{own_frame, primary};
use crate::markup::escape;

/// The document. New findings are failures, accepted ones are skipped, and incomplete results are
/// an error.
pub fn render(report: Report<'_>) -> String {
    let (results, gaps) = (&report.merged.results, &report.merged.gaps);
    let verdict = report.policy.verdict(&results.findings);
    let counts = format!(
        r#"name="racewarden" tests="{}" failures="{}" errors="{}""#,
        results.findings.len() + 1,
        verdict.failing,
        u8::from(!gaps.is_empty()),
    );
    let skipped = verdict.known + verdict.tolerated;
    let cases: String = results.findings.iter().map(|it| case(report, it)).collect();
    let error = match gaps.first() {
        Some(first) => element("error", first, "incomplete", &gaps.join("\n")),
        None => String::new(),
    };
    let closing = escape(&(text::closing(results, false) + &text::summary(results, false)));
    format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<testsuites {counts}>
  <testsuite {counts} skipped="{skipped}" time="0">
{cases}    <testcase classname="racewarden" name="every run was checked to its end" time="0">
      {error}<system-out>{closing}</system-out>
    </testcase>
  </testsuite>
</testsuites>
"#
    )
}

fn case(report: Report<'_>, finding: &Finding) -> String {
    let (headline, kind) = (Words::new(finding).headline(), finding.kind);
    let details = text::render(finding, false);
    let skipped = |why| {
        format!(
            r#"<skipped message="{why}"/><system-out>{}</system-out>"#,
            escape(&details)
        )
    };
    let outcome = match report.policy.standing(finding) {
        Standing::Fails => element("failure", &headline, Kind::name(kind), &details),
        Standing::Known => skipped("in the baseline"),
        Standing::Tolerated => skipped("outside --fail-on"),
    };
    let file = primary(finding)
        .and_then(own_frame)
        .and_then(|frame| frame.file.as_ref());
    let file = file
        .map(|file| format!(r#" file="{}""#, escape(file)))
        .unwrap_or_default();
    // Dashboards follow a test by its name, so that holds nothing that depends on the schedule.
    let name = escape(&format!("{kind} {}", finding.fingerprint));
    format!(
        r#"    <testcase classname="racewarden.{kind}" name="{name}"{file} time="0">
      {outcome}
    </testcase>
"#
    )
}

fn element(tag: &str, message: &str, kind: &str, details: &str) -> String {
    let (message, details) = (escape(message), escape(details));
    format!(r#"<{tag} message="{message}" type="{kind}">{details}</{tag}>"#)
}
