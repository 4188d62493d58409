//! What the text formats share: lines as people save them.

use super::batch::{Batch, Progress, Reader};
use super::bytes::Input;
use crate::error::{Error, Position};
use crate::limits::LINE_BYTES;
use crate::names::Names;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();
/// What `copy` on Windows leaves at the end of a file.
const END_OF_FILE_MARK: &[u8] = b"\x1a";

/// A format with a record on each line.
pub(super) trait Syntax {
    /// Adds what a line holds to the batch. The line is trimmed, and not empty.
    fn parse(
        &mut self,
        line: &[u8],
        number: u64,
        batch: &mut Batch,
        names: &mut Names,
    ) -> Result<(), String>;

    /// A quicker way for some lines: adds the one that `text` starts with, and gives its length.
    #[inline(always)]
    fn try_quickly(
        &mut self,
        _text: &[u8],
        _number: u64,
        _: &mut Batch,
        _: &mut Names,
    ) -> Option<usize> {
        None
    }

    /// Comes after the last line.
    fn finish(&self) -> Result<(), Error> {
        Ok(())
    }
}

/// `text` without padding. Files that were joined may have a byte-order mark on any line.
#[inline(always)]
pub(super) fn trim(text: &[u8]) -> &[u8] {
    match text {
        [first, .., last] if first.is_ascii_graphic() && last.is_ascii_graphic() => text,
        [b'!'..=b'~'] => text,
        _ => trim_slowly(text),
    }
}

fn trim_slowly(mut text: &[u8]) -> &[u8] {
    loop {
        text = text.trim_ascii();
        let without = |mark: &[u8]| text.strip_prefix(mark).or(text.strip_suffix(mark));
        let marks = [BYTE_ORDER_MARK, NO_BREAK_SPACE, END_OF_FILE_MARK];
        match marks.into_iter().find_map(without) {
            Some(rest) => text = rest,
            None => return text,
        }
    }
}

pub(super) struct Text<'a, S> {
    input: Input<'a>,
    syntax: S,
    /// The number of the next line.
    number: u64,
    /// Whether the last line ended in a carriage return, which a line feed may complete.
    after_return: bool,
}

impl<'a, S> Text<'a, S> {
    pub(super) fn new(input: Input<'a>, syntax: S) -> Self {
        Self {
            input,
            syntax,
            number: 1,
            after_return: false,
        }
    }

    /// The length of the next line with its ending, or `None` after the last.
    #[inline(always)]
    fn line_len(&mut self) -> Result<Option<usize>, Error> {
        let mut searched = 0;
        loop {
            let ready = self.input.ready();
            let end = memchr::memchr2(b'\n', b'\r', &ready[searched..]).map(|it| searched + it);
            searched = ready.len();
            if end.unwrap_or(searched) > LINE_BYTES {
                let cause = format!("the line is longer than the limit of {LINE_BYTES} bytes");
                return Err(Error::at(Position::Line(self.number), cause));
            }
            if let Some(end) = end {
                return Ok(Some(end + 1));
            }
            let more = self.input.want(searched + 1);
            if !more.map_err(|it| Error::at(Position::Line(self.number), it.to_string()))? {
                // Where a compressed stream was cut, half a line may read like a whole one.
                return Ok((searched > 0 && !self.input.is_cut()).then_some(searched));
            }
        }
    }
}

impl<S: Syntax> Reader for Text<'_, S> {
    fn fill(&mut self, batch: &mut Batch, names: &mut Names) -> Result<Progress, Error> {
        while batch.has_room() {
            if let Some(len) =
                (self.syntax).try_quickly(self.input.ready(), self.number, batch, names)
            {
                self.input.consume(len);
                (self.number, self.after_return) = (self.number + 1, false);
                continue;
            }
            let Some(len) = self.line_len()? else {
                return match self.input.is_cut() {
                    true => Ok(Progress::Truncated),
                    false => self.syntax.finish().map(|()| Progress::Complete),
                };
            };
            let line = self.input.consume(len);
            let after_return = std::mem::replace(&mut self.after_return, line.ends_with(b"\r"));
            if after_return && line == b"\n" {
                continue;
            }
            let line = trim(line.strip_suffix(b"\n").unwrap_or(line));
            if !line.is_empty() {
                (self.syntax.parse(line, self.number, batch, names))
                    .map_err(|cause| Error::at(Position::Line(self.number), cause))?;
            }
            self.number += 1;
        }
        Ok(Progress::More)
    }

    fn position(&self, number: u64) -> Position {
        Position::Line(number)
    }
}
