//! One HTML page that needs no other file and no network.
//!
//! Everything is rendered here, so the page reads without scripts; its script only filters. The
//! checked program's strings appear nowhere but in text and attributes, escaped.

mod card;
mod drawing;
mod listing;

use racewarden_report::Kind;
use racewarden_report::text::{self, counted};

use crate::Report;
use crate::markup::prose;
use listing::Sources;

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";
/// The findings after these start folded.
const UNFOLDED: usize = 5;

/// The page.
pub fn render(report: Report<'_>) -> String {
    let results = &report.merged.results;
    let mut sources = Sources::new(report.root);
    let mut cards = String::new();
    for (index, finding) in results.findings.iter().enumerate() {
        cards += &card::render(report, finding, index < UNFOLDED, &mut sources);
    }
    let snapshots = results
        .snapshots
        .iter()
        .map(|it| card::render(report, it, true, &mut sources));
    let snapshots: String = snapshots.collect();
    let (title, facts) = (title(report), facts(report));
    let (notices, filters) = (notices(report), filters(report));
    let version = env!("CARGO_PKG_VERSION");
    format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="Racewarden {version}">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>Racewarden: {title}</title>
<style>{STYLE}</style>
</head>
<body>
<header><h1><span>Racewarden</span> {title}</h1><p>{facts}</p></header>
{notices}{filters}<main id="findings">
{cards}</main>
<p id="nothing" hidden>No finding matches the filters.</p>
{snapshots}<script>{SCRIPT}</script>
</body>
</html>
"#
    )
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

fn notices(report: Report<'_>) -> String {
    let results = &report.merged.results;
    let notice = |class, text: &str| format!("<p class=\"notice {class}\">{}</p>\n", prose(text));
    let gaps = report.merged.gaps.iter().map(|gap| notice("gap", gap));
    let warnings = results.warnings.iter().map(|it| notice("warning", it));
    let unused = results.suppressions.iter().filter(|it| it.matched == 0);
    let unused = unused.map(|it| notice("note", text::usage(it).trim_end()));
    gaps.chain(warnings).chain(unused).collect()
}

fn filters(report: Report<'_>) -> String {
    let findings = &report.merged.results.findings;
    if findings.is_empty() {
        return String::new();
    }
    let mut boxes = String::new();
    for kind in Kind::ALL {
        let count = findings.iter().filter(|it| it.kind == kind).count();
        if count > 0 {
            boxes += &format!(
                r#"<label><input type="checkbox" name="kind" value="{kind}" checked> {kind} <b>{count}</b></label>"#
            );
        }
    }
    if report.policy.baseline.is_some() {
        boxes += r#"<label><input type="checkbox" id="only-new"> only new</label>"#;
    }
    format!(
        r#"<nav id="filters" aria-label="Filters" hidden>
<input type="search" id="search" aria-label="Search" placeholder="Filter by function, file, thread or variable">
{boxes}<output id="count"></output><button id="fold" type="button">Fold all</button>
</nav>
"#
    )
}
