//! One HTML page that needs no other file and no network.
//!
//! Everything is rendered here, so the page reads without scripts; its script only filters. maud's
//! templates escape every value, and only the page's own style and script bypass that.

mod card;
mod drawing;
mod listing;
mod prose;

use maud::{DOCTYPE, Markup, PreEscaped, html};
use racewarden_gate::Merged;
use racewarden_report::text::{self, counted};
use racewarden_report::{Finding, Kind, by_cause, by_test};

use crate::Report;
use crate::markup::printable;
use card::Shown;
use listing::Sources;
use prose::prose;

const STYLE: PreEscaped<&str> = PreEscaped(include_str!("page.css"));
const SCRIPT: PreEscaped<&str> = PreEscaped(include_str!("page.js"));
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";
/// The findings after these start folded.
const UNFOLDED: usize = 5;

/// The page.
pub fn render(report: Report<'_>) -> String {
    let (results, title) = (&report.merged.results, title(report));
    let mut sources = Sources::new(report.root);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="generator" content={ "Racewarden " (env!("CARGO_PKG_VERSION")) };
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                title { "Racewarden: " (title) }
                style { (STYLE) }
            }
            body {
                header { h1 { span { "Racewarden" } " " (title) } p { (facts(report)) } }
                (notices(report.merged))
                (tests(&results.findings))
                @if !results.findings.is_empty() { (filters(report)) }
                main id="findings" {
                    @for (index, group) in by_cause(&results.findings).into_iter().enumerate() {
                        (card::render(report, group[0], Shown::First { open: index < UNFOLDED }, &mut sources)) "\n"
                        @for finding in &group[1..] {
                            (card::render(report, finding, Shown::SameCause, &mut sources)) "\n"
                        }
                    }
                }
                p id="nothing" hidden { "No finding matches the filters." }
                @for snapshot in &results.snapshots {
                    (card::render(report, snapshot, Shown::First { open: true }, &mut sources)) "\n"
                }
                script { (SCRIPT) }
            }
        }
    };
    printable(&page.into_string()) + "\n"
}

fn title(report: Report<'_>) -> String {
    let results = &report.merged.results;
    let findings = match results.findings.len() {
        0 => "no findings".into(),
        count => counted(count as u64, "finding", "findings"),
    };
    findings + if results.complete { "" } else { ", incomplete" }
}

fn facts(report: Report<'_>) -> String {
    let results = &report.merged.results;
    let verdict = report.policy.verdict(&results.findings);
    let mut facts = vec![
        counted(results.stats.processes, "process", "processes"),
        counted(
            report.merged.files.len() as u64,
            "results file",
            "results files",
        ),
    ];
    if report.policy.baseline.is_some() {
        facts.push(format!("{} new", verdict.failing + verdict.tolerated));
        facts.push(format!("{} known", verdict.known));
        facts.push(format!("{} no longer seen", verdict.unseen.len()));
    }
    if results.stats.suppressed > 0 {
        facts.push(format!("{} suppressed", results.stats.suppressed));
    }
    facts.join(" · ")
}

fn notices(Merged { results, gaps, .. }: &Merged) -> Markup {
    html! {
        @for gap in gaps { p.notice.gap { (prose(gap)) } }
        @for warning in &results.warnings { p.notice.warning { (prose(warning)) } }
        @for unused in results.suppressions.iter().filter(|it| it.matched == 0) {
            p.notice.note { (prose(text::usage(unused).trim_end())) }
        }
    }
}

/// The tests that ran into findings, each with links to those and the command that runs it again.
fn tests(findings: &[Finding]) -> Markup {
    let tests = by_test(findings);
    let (one, many) = match tests.iter().filter(|it| it.test.is_some()).count() {
        0 => ("command", "commands"),
        named if named == tests.len() => ("test", "tests"),
        _ => ("test or command", "tests and commands"),
    };
    html! {
        @if !tests.is_empty() {
            details id="tests" open[tests.len() <= UNFOLDED] {
                summary { h2 { (counted(tests.len() as u64, one, many)) " with findings" } }
                table {
                    @for tested in &tests {
                        tr {
                            th scope="row" { code { (tested.test.unwrap_or_default()) } }
                            td {
                                @for finding in &tested.findings {
                                    a href={ "#" (finding.fingerprint) } title=(finding.message) { (finding.kind) } " "
                                    @if finding.stopped_tests { "(any later tests did not run) " }
                                }
                            }
                            td { code.rerun { (tested.rerun.unwrap_or_default()) } }
                        }
                    }
                }
            }
        }
    }
}

fn filters(report: Report<'_>) -> Markup {
    let findings = &report.merged.results.findings;
    html! {
        nav id="filters" aria-label="Filters" hidden {
            input type="search" id="search" aria-label="Search"
                placeholder="Filter by function, file, thread or variable";
            @for kind in Kind::ALL {
                @let count = findings.iter().filter(|it| it.kind == kind).count();
                @if count > 0 {
                    label {
                        input type="checkbox" name="kind" value=(kind) checked;
                        " " (kind) " " b { (count) }
                    }
                }
            }
            @if report.policy.baseline.is_some() {
                label { input type="checkbox" id="only-new"; " only new" }
            }
            output id="count" {}
            button id="fold" type="button" { "Fold all" }
        }
    }
}
