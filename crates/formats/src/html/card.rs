//! One finding on the page.

use maud::{Markup, html};
use racewarden_gate::Standing;
use racewarden_report::text::{self, Words};
use racewarden_report::{Finding, Kind, Stack};

use super::drawing;
use super::listing::Sources;
use super::prose::prose;
use crate::graph::Graph;
use crate::location::{own_frame, primary};
use crate::{Report, rules};

const MOST_FRAMES: usize = 64;
const FUNCTION_LIMIT: usize = 200;

/// How a finding starts out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shown {
    First {
        open: bool,
    },
    /// Folded, below the first finding with its cause.
    SameCause,
}

pub fn render(
    report: Report<'_>,
    finding: &Finding,
    shown: Shown,
    sources: &mut Sources,
) -> Markup {
    let (open, follows) = (
        shown == Shown::First { open: true },
        shown == Shown::SameCause,
    );
    let (words, kind) = (Words::new(finding), finding.kind);
    let is_known = report.policy.standing(finding) == Standing::Known;
    let standing = if is_known { "known" } else { "new" };
    let site = primary(finding).and_then(own_frame);
    let location = site.and_then(|site| words.location(site));
    let (stacks, left_out) = text::shown(finding);
    html! {
        details.finding.follows[follows] id=(finding.fingerprint) data-kind=(kind) data-standing=(standing) open[open] {
            summary {
                span.kind { (kind) }
                h2 { (prose(&words.headline())) }
                @if follows { span.tag { "same cause" } }
                @if finding.count > 1 { span.tag { (finding.count) " processes" } }
                @if report.policy.baseline.is_some() && kind != Kind::Snapshot {
                    span.tag.(standing) { (standing) }
                }
                span class="where" { (location.unwrap_or_default()) }
            }
            @if let Some(graph) = Graph::of(finding) { (drawing::render(&graph)) }
            div.stacks { @for stack in stacks { (panel(&words, stack, sources)) } }
            @if finding.weak_steps().next().is_some() {
                div.stacks { @for stack in finding.weak_steps() { (panel(&words, stack, sources)) } }
            }
            (remarks(finding, &words, left_out))
        }
    }
}

fn panel(words: &Words, stack: &Stack, sources: &mut Sources) -> Markup {
    let class = match stack.role.starts_with("earlier ") {
        _ if stack.is_blamed() => "cause",
        true => "earlier",
        false => "latest",
    };
    html! {
        section class=(class) {
            h3 { (prose(&words.label(stack))) }
            (sources.listing(stack))
            (frames(words, stack))
            @if let Some(start) = words.start(stack) { p.start { "thread " (prose(&start)) } }
        }
    }
}

fn frames(words: &Words, stack: &Stack) -> Markup {
    let left_out = stack.frames.len().saturating_sub(MOST_FRAMES);
    html! {
        ol {
            @for frame in stack.frames.iter().take(MOST_FRAMES) {
                li class=[frame.library.then_some("library")] {
                    code { (text::clip(frame.function.as_deref().unwrap_or("?"), FUNCTION_LIMIT)) }
                    " "
                    span { (words.location(frame).unwrap_or_default()) }
                }
            }
            @if stack.frames.is_empty() { li.library { "stack not kept" } }
            @if left_out > 0 { li.library { (left_out) " more frames" } }
        }
    }
}

fn remarks(finding: &Finding, words: &Words, left_out: usize) -> Markup {
    html! {
        dl {
            @if let Some(place) = words.place() { dt { "Memory" } dd { (prose(&place)) } }
            @if let Some((heading, stack)) = words.allocation() {
                dt { "Origin" } dd { (prose(&heading)) (frames(words, stack)) }
            }
            @if let [first, others @ ..] = finding.test_names() {
                dt { @if others.is_empty() { "Test" } @else { "Tests" } }
                dd { code { (first) } @for test in others { ", " code { (test) } } }
            } @else if !finding.reruns.is_empty() {
                dt { "Command" } dd { code { (finding.command.join(" ")) } }
            }
            @if let Some(cause) = &finding.cause { dt { "Cause" } dd { (prose(&cause.message)) } }
            @for note in &finding.notes { dt { "Note" } dd { (prose(note)) } }
            @if left_out > 0 {
                dt { "Note" } dd { (left_out) " more acquisitions are in the results file" }
            }
            dt { "Next step" } dd { (rules::help(finding.kind).cure) }
            @if finding.kind != Kind::Snapshot {
                dt { "Fingerprint" }
                dd { a href={ "#" (finding.fingerprint) } { (finding.fingerprint) } }
            }
        }
    }
}
