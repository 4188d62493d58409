//! The source lines around an event.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use maud::{Markup, html};
use racewarden_input::text_file;
use racewarden_report::{Stack, text};

/// The lines shown on each side of an event's own.
const CONTEXT: usize = 2;
const LINE_LIMIT: usize = 200;

/// The repository's source files, each read once.
pub struct Sources {
    root: Option<PathBuf>,
    files: HashMap<String, Vec<String>>,
}

impl Sources {
    pub fn new(root: Option<&Path>) -> Self {
        Self {
            root: root.and_then(|root| root.canonicalize().ok()),
            files: HashMap::new(),
        }
    }

    /// The event's line, which the results hold. Its neighbours come from the repository, if the
    /// file there still has that line in that place.
    pub fn listing(&mut self, stack: &Stack) -> Markup {
        let site = stack
            .site()
            .and_then(|site| site.file.as_ref().zip(site.line));
        let Some(((file, line), excerpt)) = site.zip(stack.source.as_ref()) else {
            return Markup::default();
        };
        let (lines, line) = (self.lines(file), line as usize);
        let current = line.checked_sub(1).and_then(|index| lines.get(index));
        let first = line.saturating_sub(CONTEXT).max(1);
        html! {
            pre {
                @if current.is_some_and(|text| text.trim_end() == excerpt.text) {
                    @for number in first..=lines.len().min(line + CONTEXT) {
                        (row(number, &lines[number - 1], number == line))
                    }
                } @else {
                    (row(line, &excerpt.text, true))
                }
            }
        }
    }

    /// A results file may name any path, and the page is often published, so nothing outside the
    /// repository is read.
    fn lines(&mut self, file: &str) -> &[String] {
        self.files.entry(file.into()).or_insert_with(|| {
            let read = |root: &PathBuf| {
                let path = root.join(file).canonicalize().ok()?;
                (path.starts_with(root) && path.is_file()).then(|| text_file::read(&path).ok())?
            };
            let text = self.root.as_ref().and_then(read).unwrap_or_default();
            text.lines().map(str::to_owned).collect()
        })
    }
}

fn row(number: usize, line: &str, is_site: bool) -> Markup {
    let line = text::clip(&line.replace('\t', "    "), LINE_LIMIT);
    html! {
        @if is_site {
            mark data-line=(number) { (line) }
        } @else {
            span data-line=(number) { (line) }
        }
    }
}
