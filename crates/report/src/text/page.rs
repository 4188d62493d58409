//! Lays a finding out like a compiler's error.

use racewarden_input::escape::{clip, escape};
use unicode_width::UnicodeWidthStr;

use super::style::Style;
use super::words::Words;
use super::{chain, locks, tested};
use crate::{Excerpt, Finding, Kind, Stack};

/// A chain of calls that is wider than this takes one line a call.
const WIDTH: usize = 100;
const NOTE_LIMIT: usize = 600;
/// More than the resolver keeps of a line; a results file may come from elsewhere.
const EXCERPT_LIMIT: usize = 200;

/// The text of one finding.
pub struct Page<'a> {
    finding: &'a Finding,
    words: Words<'a>,
    colour: bool,
    /// The width of the line numbers.
    gutter: usize,
    text: String,
}

impl<'a> Page<'a> {
    pub fn new(finding: &'a Finding, colour: bool) -> Self {
        let highest = locks::shown(finding)
            .0
            .into_iter()
            .chain(finding.weak_steps())
            .filter_map(|it| it.site()?.line)
            .max();
        Self {
            finding,
            words: Words::new(finding),
            colour,
            gutter: highest.unwrap_or(0).to_string().len(),
            text: String::new(),
        }
    }

    pub fn render(mut self) -> String {
        let finding = self.finding;
        let kind = match finding.kind {
            Kind::Snapshot => Style::Warning.paint("note[snapshot]", self.colour),
            kind => Style::Error.paint(&format!("error[{kind}]"), self.colour),
        };
        let headline = Style::Strong.paint(&format!(": {}", self.words.headline()), self.colour);
        self.text = format!("{kind}{headline}\n");
        let mut previous = None;
        let (shown, left_out) = locks::shown(finding);
        for stack in shown.iter().copied().chain(finding.weak_steps()) {
            self.event(stack, previous);
            previous = Some(stack);
        }
        self.row("", "|", "");
        if let Some((heading, cycle)) = self.words.cycle() {
            self.remark(heading, &cycle);
        }
        let mut thread = None;
        for stack in shown {
            if locks::is_on_the_way(finding, stack) {
                continue;
            }
            let is_next_thread = thread.replace(stack.thread_number) != Some(stack.thread_number);
            let start = self.words.start(stack).filter(|_| is_next_thread);
            self.calls(&self.words.thread(stack), stack, start);
        }
        if left_out > 0 {
            let note = format!("{left_out} more acquisitions are in the results file");
            self.remark("note", &note);
        }
        if let Some(place) = self.words.place() {
            self.remark("memory", &place);
        }
        if let Some((heading, stack)) = self.words.allocation() {
            self.calls(&heading, stack, None);
        }
        if let Some((heading, tests)) = tested::remark(finding) {
            self.remark(heading, &tests);
        }
        if let Some(cause) = &finding.cause {
            self.remark("cause", &clip(&cause.message, NOTE_LIMIT));
        }
        for note in &finding.notes {
            self.remark("note", &clip(note, NOTE_LIMIT));
        }
        if finding.count > 1 {
            self.remark("note", &format!("found in {} processes", finding.count));
        }
        self.text
    }

    /// An event's location, source line and label. It shares the line of the event before if it can.
    fn event(&mut self, stack: &Stack, previous: Option<&Stack>) {
        if !previous.is_some_and(|previous| same_line(previous, stack)) {
            if previous.is_some() {
                self.row("", "|", "");
            }
            self.location(if previous.is_some() { ":::" } else { "-->" }, stack);
            self.row("", "|", "");
            if let Some((line, source)) = stack
                .site()
                .and_then(|it| it.line)
                .zip(stack.source.as_ref())
            {
                let shown = displayed(source.text.chars());
                self.row(&line.to_string(), "|", &shown);
            }
        }
        let (style, mark) = match previous.is_some() && stack.role.starts_with("earlier ") {
            false if stack.is_blamed() => (Style::Warning, '^'),
            false => (Style::Error, '^'),
            true => (Style::Margin, '-'),
        };
        let indent = " ".repeat(stack.source.as_ref().map_or(0, caret_column));
        let label = style.paint(&format!("{mark} {}", self.words.label(stack)), self.colour);
        self.row("", "|", &format!("{indent}{label}"));
    }

    fn location(&mut self, arrow: &str, stack: &Stack) {
        let location = match stack.site() {
            None => "(stack not kept)".into(),
            Some(site) => match (self.words.location(site), site.line.and(site.column)) {
                (Some(location), Some(column)) => format!("{location}:{column}"),
                (Some(location), None) => location,
                (None, _) => self.words.frame(site),
            },
        };
        let arrow = Style::Margin.paint(arrow, self.colour);
        self.text += &format!("{}{arrow} {location}\n", " ".repeat(self.gutter));
    }

    fn calls(&mut self, heading: &str, stack: &Stack, ending: Option<String>) {
        let mut calls = chain::calls(&self.words, stack);
        if calls.is_empty() {
            calls.push("stack not kept".into());
        }
        let joined = |arrow: &str, comma: &str| match &ending {
            Some(ending) => format!("{}{comma}{ending}", calls.join(arrow)),
            None => calls.join(arrow),
        };
        let mut text = joined(" <- ", ", ");
        if self.gutter + columns(&format!(" = {heading}: {text}")) > WIDTH {
            let line_break = format!("\n{}", " ".repeat(self.gutter + 5));
            text = joined(&format!("{line_break}<- "), &line_break);
        }
        self.remark(heading, &text);
    }

    fn remark(&mut self, heading: &str, text: &str) {
        let heading = Style::Strong.paint(heading, self.colour);
        self.row("", "=", &format!("{heading}: {text}"));
    }

    fn row(&mut self, number: &str, bar: &str, text: &str) {
        let margin = format!("{number:>0$} {bar}", self.gutter);
        let margin = Style::Margin.paint(&margin, self.colour);
        let space = if text.is_empty() { "" } else { " " };
        self.text += &format!("{margin}{space}{text}\n");
    }
}

fn same_line(one: &Stack, other: &Stack) -> bool {
    fn line(stack: &Stack) -> Option<(&String, u32, Option<&String>)> {
        let site = stack.site()?;
        let text = stack.source.as_ref().map(|source| &source.text);
        Some((site.file.as_ref()?, site.line?, text))
    }
    line(one).is_some() && line(one) == line(other)
}

fn displayed(source: impl Iterator<Item = char>) -> String {
    let kept: String = source.take(EXCERPT_LIMIT).collect();
    escape(&kept.replace('\t', "    "))
}

fn caret_column(source: &Excerpt) -> usize {
    columns(&displayed(source.text.chars().take(source.caret)))
}

/// A finding, laid out like a compiler's error. The text ends with a line feed.
pub fn render(finding: &Finding, colour: bool) -> String {
    Page::new(finding, colour).render()
}

/// A finding in one line, for when another with its cause has been shown in full.
#[doc(hidden)]
pub fn render_briefly(finding: &Finding, colour: bool) -> String {
    let (words, kind) = (Words::new(finding), format!("error[{}]", finding.kind));
    let place = |stack: &Stack| words.location(stack.site()?);
    let places: Vec<_> = finding.events().filter_map(place).collect();
    let mut line = format!(
        "{}: {}",
        Style::Error.paint(&kind, colour),
        words.headline()
    );
    if !places.is_empty() {
        line += &format!(", at {}", places.join(" and "));
    }
    line + "; same cause as above"
        + &finding
            .weak_steps()
            .find_map(place)
            .map_or_else(String::new, |it| format!(" ({it})"))
        + "\n"
}

/// The findings of each cause together: the first in full, and the others as a line each.
#[doc(hidden)]
pub fn render_all<'a>(findings: impl IntoIterator<Item = &'a Finding>, colour: bool) -> String {
    let mut text = String::new();
    for group in crate::by_cause(findings) {
        text += &(render(group[0], colour) + "\n");
        text.extend(group[1..].iter().map(|it| render_briefly(it, colour)));
        text += if group.len() > 1 { "\n" } else { "" };
    }
    text
}

/// The terminal columns that escaped text takes.
pub fn columns(text: &str) -> usize {
    text.width()
}
