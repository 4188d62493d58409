//! SARIF 2.1.0, as GitHub's code scanning reads it.

use std::path::Path;

use racewarden_gate::Standing;
use racewarden_report::text::{self, Words};
use racewarden_report::{Finding, Frame, Kind, Stack, file_name};
use serde_json::{Value, json};

use crate::location::{own_frame, primary};
use crate::{Report, rules};

/// Code scanning takes at most 100 locations for a result, and 10,000 in its flows.
const MOST_STACKS: usize = 100;
const MOST_FRAMES: usize = 100;

/// The log, with one run.
pub fn render(report: Report<'_>) -> String {
    let (results, gaps) = (&report.merged.results, &report.merged.gaps);
    let notice = |level, text: &String| json!({"level": level, "message": message(text)});
    let errors = gaps.iter().map(|gap| notice("error", gap));
    let notices = errors.chain(results.warnings.iter().map(|it| notice("warning", it)));
    let log = json!({
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [{
            "tool": {"driver": {
                "name": "Racewarden",
                "semanticVersion": env!("CARGO_PKG_VERSION"),
                "rules": Kind::ALL.map(rule),
            }},
            "invocations": [{
                "executionSuccessful": results.complete,
                "toolExecutionNotifications": notices.collect::<Value>(),
            }],
            "results": results.findings.iter().map(|it| result(report, it)).collect::<Value>(),
        }],
    });
    format!("{log:#}\n")
}

fn rule(kind: Kind) -> Value {
    let rules::Help {
        title,
        meaning,
        cure,
    } = rules::help(kind);
    json!({
        "id": kind.name(),
        "name": title,
        "shortDescription": {"text": title},
        "fullDescription": {"text": meaning},
        "help": {
            "text": format!("{meaning} {cure}"),
            "markdown": format!("{meaning}\n\n**To fix it:** {cure}"),
        },
        "defaultConfiguration": {"level": "error"},
        "properties": {"tags": ["concurrency", "reliability"]},
    })
}

fn result(report: Report<'_>, finding: &Finding) -> Value {
    let words = Words::new(finding);
    let first = primary(finding);
    let mut stacks = text::shown(finding).0;
    stacks.truncate(MOST_STACKS);
    let at = |stack: &Stack| own_frame(stack).map(|frame| location(frame, &words.label(stack)));

    let mut summary = plain(&words.headline()) + ".";
    let mut related = Vec::new();
    for &stack in &stacks {
        let label = plain(&words.label(stack));
        match at(stack).filter(|_| !first.is_some_and(|first| std::ptr::eq(first, stack))) {
            Some(mut location) => {
                location["id"] = (related.len() + 1).into();
                summary += &format!("\n[{label}]({})", location["id"]);
                related.push(location);
            }
            None => summary += &format!("\n{label}"),
        }
    }
    if let Some(test) = &finding.test {
        summary += &format!("\nTest: {}", plain(test));
    }
    if let Some(cause) = &finding.cause {
        summary += &format!("\nCause: {}", plain(&cause.message));
    }
    for note in &finding.notes {
        summary += &format!("\nNote: {}", plain(note));
    }

    // Code scanning refuses a result that has no location.
    let nowhere = || location(&Frame::default(), "the stack was not kept");
    let standing = report.policy.standing(finding);
    let mut result = json!({
        "ruleId": finding.kind.name(),
        "level": if standing == Standing::Fails { "error" } else { "warning" },
        "message": {"text": summary},
        "locations": [first.and_then(at).unwrap_or_else(nowhere)],
        "relatedLocations": related,
        "occurrenceCount": finding.count.max(1),
        // The first is the only one that code scanning reads.
        "partialFingerprints": {
            "primaryLocationLineHash": finding.fingerprint,
            "racewarden/v1": finding.fingerprint,
        },
    });
    let flows: Vec<_> = stacks
        .iter()
        .filter_map(|stack| flow(&words, stack))
        .collect();
    if !flows.is_empty() {
        result["codeFlows"] = json!([{"threadFlows": flows}]);
    }
    if report.policy.baseline.is_some() {
        result["baselineState"] = if standing == Standing::Known {
            "unchanged"
        } else {
            "new"
        }
        .into();
    }
    result
}

/// A stack in the order of its calls. Frames without a source line have no place to show.
fn flow(words: &Words, stack: &Stack) -> Option<Value> {
    let frames = stack.frames.iter().filter(|it| it.file.is_some());
    let frames: Vec<_> = frames.take(MOST_FRAMES).collect();
    let steps = frames.iter().rev().enumerate().map(|(depth, frame)| {
        json!({"location": location(frame, &words.frame(frame)), "nestingLevel": depth})
    });
    let steps: Vec<_> = steps.collect();
    (!steps.is_empty())
        .then(|| json!({"message": message(&words.label(stack)), "locations": steps}))
}

fn location(frame: &Frame, label: &str) -> Value {
    let module = frame.module.as_deref().map(file_name);
    let path = frame.file.as_deref().or(module).unwrap_or("unknown");
    let artifact = match Path::new(path).is_absolute() {
        true => json!({"uri": format!("file://{}", percent_encoded(path))}),
        false => json!({"uri": percent_encoded(path), "uriBaseId": "%SRCROOT%"}),
    };
    // A frame's column counts bytes and SARIF's counts characters, so the whole line is named.
    let region = json!({"startLine": frame.line.unwrap_or(1).max(1)});
    json!({
        "physicalLocation": {"artifactLocation": artifact, "region": region},
        "message": message(label),
    })
}

fn percent_encoded(path: &str) -> String {
    let encode = |byte: u8| match byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    path.bytes().map(encode).collect()
}

fn message(text: &str) -> Value {
    json!({"text": plain(text)})
}

/// Even in plain text, SARIF reads brackets as a link and braces as a placeholder (section 3.11).
fn plain(text: &str) -> String {
    let mut safe = String::new();
    for character in text::escape(text).chars() {
        match character {
            '[' | ']' | '\\' => safe.push('\\'),
            '{' | '}' => safe.push(character),
            _ => {}
        }
        safe.push(character);
    }
    safe
}
