//! Reads text files as editors, shells and other systems save them.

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

/// The same for bytes. Every format begins with ASCII, whose zero bytes show the wider encodings.
pub fn decode(bytes: Vec<u8>) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units = bytes.as_chunks().0.iter().map(|&pair| unit(pair));
        let characters = char::decode_utf16(units);
        characters
            .map(|it| it.unwrap_or(char::REPLACEMENT_CHARACTER))
            .collect()
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let characters = bytes
            .as_chunks()
            .0
            .iter()
            .map(|&four| char::from_u32(unit(four)));
        characters
            .map(|it| it.unwrap_or(char::REPLACEMENT_CHARACTER))
            .collect()
    };
    let mut text: String = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [1..=0xff, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0xff, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()),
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
