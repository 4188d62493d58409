//! What the XML and HTML formats need beyond the escaping that their libraries do.

use racewarden_input::escape::escape;

/// `text` with its control, invisible and direction-changing characters spelt out as `\u{1b}`, and
/// likewise those that XML cannot hold. Line feeds stay.
///
/// What it inserts is never markup, so it may be applied before or after markup is escaped.
pub fn printable(text: &str) -> String {
    let lines: Vec<_> = text.split('\n').map(escape).collect();
    (lines.join("\n"))
        .replace('\u{fffe}', r"\u{fffe}")
        .replace('\u{ffff}', r"\u{ffff}")
}

#[cfg(test)]
mod tests {
    use super::printable;

    #[test]
    fn only_line_feeds_and_visible_characters_stay() {
        assert_eq!(
            printable("<é>\n\r\x1b[1m\u{202e}\u{ffff}"),
            "<é>\n\\r\\u{1b}[1m\\u{202e}\\u{ffff}"
        );
    }
}
