//! Escaping for XML and HTML.

use racewarden_report::text;

/// `text` as it may stand in an element or in a quoted attribute. Line feeds stay, and what XML
/// has no way to hold is spelt out.
pub fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    let lines: Vec<_> = text.split('\n').map(text::escape).collect();
    for character in lines.join("\n").chars() {
        match character {
            '&' => safe += "&amp;",
            '<' => safe += "&lt;",
            '>' => safe += "&gt;",
            '"' => safe += "&quot;",
            '\'' => safe += "&#39;",
            '\u{fffe}' | '\u{ffff}' => safe.extend(character.escape_default()),
            _ => safe.push(character),
        }
    }
    safe
}

/// A sentence in which backquotes mark names.
pub fn prose(text: &str) -> String {
    let part = |(index, part): (usize, &str)| match index % 2 {
        0 => escape(part),
        _ => format!("<code>{}</code>", escape(part)),
    };
    text.split('`').enumerate().map(part).collect()
}
