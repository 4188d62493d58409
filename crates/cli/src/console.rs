//! Messages. In a checked run they go to standard error, since standard output is the program's.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::sync::{LazyLock, Mutex, PoisonError};

use anyhow::{Context, Result};
use racewarden_input::settings;
use racewarden_report::Finding;
use racewarden_report::text::{self, Look};

/// What the runtime's options say of text. A fault in them is left for the runtime to report.
static LOOK: LazyLock<Look> = LazyLock::new(|| {
    let mut look = Look::default();
    for name in [settings::TSAN_VARIABLE, settings::OWN_VARIABLE] {
        let text = std::env::var_os(name).unwrap_or_default();
        for setting in settings::parse(&text.to_string_lossy(), name).unwrap_or_default() {
            let _ = look.set(&setting.key, &setting.value);
        }
    }
    look
});

/// Whether messages should be coloured.
pub fn colour() -> bool {
    LOOK.colours(Some(&io::stderr()))
}

/// The groups of the findings that have been printed in full.
static CAUSES: Mutex<BTreeSet<(String, u64)>> = Mutex::new(BTreeSet::new());

/// Prints a finding and a blank line, or one line if its cause has been shown.
pub fn finding(finding: &Finding) {
    let mut causes = CAUSES.lock().unwrap_or_else(PoisonError::into_inner);
    match finding.group().map(|group| causes.insert(group)) {
        Some(false) => print(&LOOK.render_briefly(finding, colour())),
        _ => print(&(LOOK.render(finding, colour()) + "\n")),
    }
}

/// Prints `text` in one piece. A closed stream must not cost the results file or the exit code, so
/// a failure is ignored.
pub fn print(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

/// Prints a warning of one line.
pub fn warning(message: &str) {
    print(&format!("racewarden: warning: {}\n", text::escape(message)));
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
