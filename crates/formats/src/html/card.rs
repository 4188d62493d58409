//! One finding on the page.

use racewarden_gate::Standing;
use racewarden_report::text::{self, Words};
use racewarden_report::{Finding, Frame, Kind, Stack};

use super::drawing;
use super::listing::Sources;
use crate::graph::Graph;
use crate::location::{own_frame, primary};
use crate::markup::{escape, prose};
use crate::{Report, rules};

const MOST_FRAMES: usize = 64;
const FUNCTION_LIMIT: usize = 200;

pub fn render(report: Report<'_>, finding: &Finding, open: bool, sources: &mut Sources) -> String {
    let words = Words::new(finding);
    let (kind, headline) = (finding.kind, prose(&words.headline()));
    let is_known = report.policy.standing(finding) == Standing::Known;
    let standing = if is_known { "known" } else { "new" };
    let mut tags = String::new();
    if finding.count > 1 {
        tags += &format!(r#"<span class="tag">{} processes</span>"#, finding.count);
    }
    if report.policy.baseline.is_some() && kind != Kind::Snapshot {
        tags += &format!(r#"<span class="tag {standing}">{standing}</span>"#);
    }
    let site = primary(finding).and_then(own_frame);
    let location = escape(
        &site
            .and_then(|site| words.location(site))
            .unwrap_or_default(),
    );
    let drawing = Graph::of(finding)
        .map(|it| drawing::render(&it))
        .unwrap_or_default();
    let (stacks, left_out) = text::shown(finding);
    let panels: String = stacks
        .iter()
        .map(|stack| panel(&words, stack, sources))
        .collect();
    let remarks = remarks(finding, &words, left_out);
    let (id, open) = (
        escape(&finding.fingerprint),
        if open { " open" } else { "" },
    );
    format!(
        r#"<details class="finding" id="{id}" data-kind="{kind}" data-standing="{standing}"{open}>
<summary><span class="kind">{kind}</span><h2>{headline}</h2>{tags}<span class="where">{location}</span></summary>
{drawing}<div class="stacks">{panels}</div>
<dl>{remarks}</dl>
</details>
"#
    )
}

fn panel(words: &Words, stack: &Stack, sources: &mut Sources) -> String {
    let when = if stack.role.starts_with("earlier ") {
        "earlier"
    } else {
        "latest"
    };
    let (label, listing, frames) = (
        prose(&words.label(stack)),
        sources.listing(stack),
        frames(words, stack),
    );
    let start = words
        .start(stack)
        .map(|start| format!(r#"<p class="start">thread {}</p>"#, prose(&start)));
    let start = start.unwrap_or_default();
    format!(r#"<section class="{when}"><h3>{label}</h3>{listing}{frames}{start}</section>"#)
}

fn frames(words: &Words, stack: &Stack) -> String {
    let item = |frame: &Frame| {
        let class = if frame.library {
            r#" class="library""#
        } else {
            ""
        };
        let function = text::clip(frame.function.as_deref().unwrap_or("?"), FUNCTION_LIMIT);
        let location = escape(&words.location(frame).unwrap_or_default());
        format!(
            "<li{class}><code>{}</code> <span>{location}</span></li>",
            escape(&function)
        )
    };
    let mut items: String = stack.frames.iter().take(MOST_FRAMES).map(item).collect();
    match stack.frames.len() {
        0 => items += r#"<li class="library">stack not kept</li>"#,
        1..=MOST_FRAMES => {}
        count => {
            items += &format!(
                r#"<li class="library">{} more frames</li>"#,
                count - MOST_FRAMES
            )
        }
    }
    format!("<ol>{items}</ol>")
}

fn remarks(finding: &Finding, words: &Words, left_out: usize) -> String {
    let mut list = String::new();
    let mut add = |term: &str, html: String| list += &format!("<dt>{term}</dt><dd>{html}</dd>");
    if let Some(place) = words.place() {
        add("Memory", prose(&place));
    }
    if let Some((heading, stack)) = words.allocation() {
        add("Origin", prose(&heading) + &frames(words, stack));
    }
    if let Some(test) = &finding.test {
        add("Test", format!("<code>{}</code>", escape(test)));
    }
    for note in &finding.notes {
        add("Note", prose(note));
    }
    if left_out > 0 {
        add(
            "Note",
            format!("{left_out} more acquisitions are in the results file"),
        );
    }
    add("Next step", rules::help(finding.kind).cure.into());
    if finding.kind != Kind::Snapshot {
        add(
            "Fingerprint",
            format!(r##"<a href="#{0}">{0}</a>"##, escape(&finding.fingerprint)),
        );
    }
    list
}
