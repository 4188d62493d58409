//! Why a trace cannot be read any further.

use std::{fmt, io};

/// A place in a trace, after any decompression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Position {
    Line(u64),
    Offset(u64),
}

/// A fault of a trace, or of reading or writing it.
#[derive(Debug, PartialEq, Eq)]
pub struct Error {
    position: Option<Position>,
    cause: String,
}

impl Error {
    pub(crate) fn new(cause: impl Into<String>) -> Self {
        Self {
            position: None,
            cause: cause.into(),
        }
    }

    pub(crate) fn at(position: Position, cause: impl Into<String>) -> Self {
        Self {
            position: Some(position),
            cause: cause.into(),
        }
    }

    /// The message, for a trace that is called `file`.
    pub fn in_file(&self, file: &str) -> String {
        match self.position {
            Some(Position::Line(line)) => format!("{file}:{line}: {}", self.cause),
            _ => format!("{file}: {self}"),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::new(error.to_string())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.position {
            Some(Position::Line(line)) => write!(formatter, "line {line}: ")?,
            Some(Position::Offset(offset)) => write!(formatter, "offset {offset}: ")?,
            None => {}
        }
        formatter.write_str(&self.cause)
    }
}

impl std::error::Error for Error {}

/// Some of a trace's text, in backquotes and short enough for a message.
pub(crate) fn quoted(text: impl AsRef<[u8]>) -> String {
    let text = String::from_utf8_lossy(text.as_ref());
    format!("`{}`", racewarden_report::text::clip(&text, 60))
}
