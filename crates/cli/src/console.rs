//! Messages. In a checked run they go to standard error, since standard output is the program's.

use std::io::{self, Write};

use anyhow::{Context, Result};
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
    let message = format!("{error:#}");
    let lines: Vec<_> = message.lines().map(text::escape).collect();
    print(&format!("racewarden: error: {}\n", lines.join("\n")));
}

/// Prints a command's product on standard output. A reader that has had enough is no failure.
pub fn output(text: &str) -> Result<()> {
    let mut stdout = io::stdout();
    match stdout
        .write_all(text.as_bytes())
        .and_then(|()| stdout.flush())
    {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to standard output"),
    }
}
