//! Colour: whether to use it, and which.

use std::ffi::OsStr;
use std::io::IsTerminal;

/// Whether text for `stream` should be coloured: on a terminal, unless `NO_COLOR` is set or `TERM`
/// is `dumb`.
pub fn use_colour(stream: &impl IsTerminal) -> bool {
    let (no_color, term) = (std::env::var_os("NO_COLOR"), std::env::var_os("TERM"));
    wanted(stream.is_terminal(), no_color.as_deref(), term.as_deref())
}

fn wanted(terminal: bool, no_color: Option<&OsStr>, term: Option<&OsStr>) -> bool {
    terminal && no_color.is_none_or(OsStr::is_empty) && term.is_none_or(|term| term != "dumb")
}

/// What a piece of text is for.
#[derive(Clone, Copy)]
pub enum Style {
    Error,
    Warning,
    Success,
    Margin,
    Strong,
}

impl Style {
    /// `text`, in this style if `colour` is set.
    pub fn paint(self, text: &str, colour: bool) -> String {
        let code = match self {
            Self::Error => "1;31",
            Self::Warning => "1;33",
            Self::Success => "1;32",
            Self::Margin => "1;34",
            Self::Strong => "1",
        };
        if colour {
            format!("\x1b[{code}m{text}\x1b[0m")
        } else {
            text.to_owned()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn colour_needs_a_willing_terminal() {
        let set = |value| Some(OsStr::new(value));
        assert!(wanted(true, None, set("xterm")));
        assert!(wanted(true, set(""), None));
        assert!(!wanted(false, None, set("xterm")));
        assert!(!wanted(true, set("1"), set("xterm")));
        assert!(!wanted(true, None, set("dumb")));
    }
}
