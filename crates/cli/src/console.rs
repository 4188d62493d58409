//! Messages on standard error. Standard output belongs to the checked program.

use std::io::{self, Write};

use racewarden_report::text;

/// Whether messages should be coloured.
pub fn colour() -> bool {
    text::use_colour(&io::stderr())
}

/// Prints `text` in one piece. A closed stream must not cost the results file or the exit code, so
/// a failure is ignored.
pub fn print(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

/// Prints an error with its causes.
pub fn error(error: &anyhow::Error) {
    print(&format!("racewarden: error: {error:#}\n"));
}
