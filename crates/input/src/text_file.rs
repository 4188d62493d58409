//! Reads text files as editors, shells and other systems save them.

use std::char::REPLACEMENT_CHARACTER;
use std::fs;
use std::io;
use std::path::Path;

const BYTE_ORDER_MARK: char = '\u{feff}';
/// What `copy` on Windows leaves at the end of a file.
const END_OF_FILE_MARK: char = '\u{1a}';

/// The text of a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.
///
/// Bytes that are none of these become U+FFFD, so that a comment in a legacy code page does no
/// harm. A reader must refuse that character wherever it would change the meaning.
pub fn read(path: &Path) -> io::Result<String> {
    fs::read(path).map(decode)
}

/// A Unicode encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Encoding {
    Utf8,
    Utf16 { is_big_endian: bool },
    Utf32 { is_big_endian: bool },
}

impl Encoding {
    /// Detects the encoding from the first bytes. Every format that Racewarden reads begins with
    /// ASCII, so zero bytes reveal UTF-16 and UTF-32 even without a byte-order mark.
    pub fn of(start: &[u8]) -> Self {
        let is_big_endian = matches!(start, [0 | 0xfe, ..]);
        match start {
            [0xff, 0xfe, 0, 0, ..]
            | [1..=0xff, 0, 0, 0, ..]
            | [0, 0, 0xfe, 0xff, ..]
            | [0, 0, 0, 1..=0xff, ..] => Self::Utf32 { is_big_endian },
            [0xff, 0xfe, ..] | [1..=0xff, 0, ..] | [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => {
                Self::Utf16 { is_big_endian }
            }
            _ => Self::Utf8,
        }
    }

    /// The text of `bytes`, with any marks left in.
    pub fn decode(self, bytes: &[u8]) -> String {
        match self {
            Self::Utf8 => String::from_utf8_lossy(bytes).into_owned(),
            Self::Utf16 { is_big_endian } => {
                let units = units::<2>(bytes, is_big_endian).map(|unit| unit as u16);
                (char::decode_utf16(units).map(|it| it.unwrap_or(REPLACEMENT_CHARACTER))).collect()
            }
            Self::Utf32 { is_big_endian } => units::<4>(bytes, is_big_endian)
                .map(|unit| char::from_u32(unit).unwrap_or(REPLACEMENT_CHARACTER))
                .collect(),
        }
    }

    /// How many of `bytes`, which are whole code units, can be decoded now. A high surrogate at the
    /// end is left out, since it needs the next unit.
    pub fn whole_characters(self, bytes: &[u8]) -> usize {
        let last = match self {
            Self::Utf16 { is_big_endian } => units::<2>(bytes, is_big_endian).next_back(),
            _ => None,
        };
        let is_high_surrogate = matches!(last, Some(0xd800..0xdc00));
        bytes.len() - 2 * usize::from(is_high_surrogate)
    }
}

fn units<const N: usize>(
    bytes: &[u8],
    is_big_endian: bool,
) -> impl DoubleEndedIterator<Item = u32> {
    bytes.as_chunks::<N>().0.iter().map(move |&(mut unit)| {
        if !is_big_endian {
            unit.reverse();
        }
        (unit.iter()).fold(0, |unit, &byte| unit << 8 | u32::from(byte))
    })
}

/// Decodes the contents of a text file as [`read`] does, and removes its byte-order mark.
pub fn decode(bytes: Vec<u8>) -> String {
    let mut text = match Encoding::of(&bytes) {
        Encoding::Utf8 => {
            String::from_utf8(bytes).unwrap_or_else(|error| Encoding::Utf8.decode(error.as_bytes()))
        }
        encoding => encoding.decode(&bytes),
    };
    text.truncate(text.trim_end_matches(END_OF_FILE_MARK).len());
    text.drain(..text.len() - text.trim_start_matches(BYTE_ORDER_MARK).len());
    text
}

/// The lines that are neither blank nor a `#` comment, trimmed, with their numbers from 1.
///
/// A line may end in LF, CRLF or CR. Files that were joined may have a byte-order mark on any line.
pub fn entries(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text
        .split('\n')
        .flat_map(|line| line.trim_end_matches('\r').split('\r'));
    let is_padding = |it: char| it.is_whitespace() || it == BYTE_ORDER_MARK;
    (1..)
        .zip(lines.map(move |line| line.trim_matches(is_padding)))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_reads_the_same() {
        let text = "race:größe\n# 🔒\n";
        for marked in [text.to_owned(), format!("\u{feff}{text}")] {
            let (narrow, wide) = (marked.encode_utf16(), marked.chars().map(u32::from));
            let forms: [Vec<u8>; 5] = [
                marked.clone().into(),
                narrow.clone().flat_map(u16::to_le_bytes).collect(),
                narrow.flat_map(u16::to_be_bytes).collect(),
                wide.clone().flat_map(u32::to_le_bytes).collect(),
                wide.flat_map(u32::to_be_bytes).collect(),
            ];
            assert_eq!(forms.map(decode), [text; 5]);
        }
    }

    #[test]
    fn lines_keep_their_numbers_whatever_ends_them() {
        let found: Vec<_> = entries("a \r\n\r\n # b\n\tc\r\u{feff}d").collect();
        assert_eq!(found, [(1, "a"), (4, "c"), (5, "d")]);
    }
}
