//! Reads the checked program's source lines.

use racewarden_symbolize::Bytes;

use crate::{Excerpt, Frame};

/// The most characters of a line that a finding keeps.
const EXCERPT_CHARACTERS: usize = 120;
/// How many of them lie before the event, in a line that has to be cut.
const LEAD_CHARACTERS: usize = 40;

/// A source file, mapped only while one finding is resolved so that it may be edited between two.
pub struct SourceFile(Bytes);

impl SourceFile {
    /// Opens the file of `frame`.
    pub fn of(frame: &Frame) -> Option<Self> {
        Bytes::map(frame.file.as_ref()?.as_ref()).map(Self)
    }

    /// The lines, without their line feeds.
    pub fn lines(&self) -> impl Iterator<Item = &[u8]> {
        let text = self.0.strip_prefix("\u{feff}".as_bytes());
        text.unwrap_or(&self.0).split(|&byte| byte == b'\n')
    }

    /// The line with this number, from 1.
    pub fn line(&self, number: u32) -> Option<&[u8]> {
        self.lines().nth(number.checked_sub(1)? as usize)
    }
}

/// The source text at `frame`.
pub fn excerpt(frame: &Frame) -> Option<Excerpt> {
    let file = SourceFile::of(frame)?;
    let line = file.line(frame.line?)?.trim_ascii_end();
    let indent = line.len() - line.trim_ascii_start().len();
    let column = frame.column.and_then(|column| column.checked_sub(1));
    let before = column.and_then(|column| line.get(..column as usize));
    let caret = before.map_or(indent, |it| String::from_utf8_lossy(it).chars().count());
    (!line.is_empty()).then(|| window(&String::from_utf8_lossy(line), caret))
}

fn window(line: &str, caret: usize) -> Excerpt {
    let length = line.chars().count();
    let skipped = caret
        .saturating_sub(LEAD_CHARACTERS)
        .min(length.saturating_sub(EXCERPT_CHARACTERS));
    let cut = |is_cut| if is_cut { "..." } else { "" };
    let (head, tail) = (cut(skipped > 0), cut(length - skipped > EXCERPT_CHARACTERS));
    let kept: String = line
        .chars()
        .skip(skipped)
        .take(EXCERPT_CHARACTERS)
        .collect();
    Excerpt {
        text: format!("{head}{kept}{tail}"),
        caret: caret - skipped + head.len(),
    }
}
