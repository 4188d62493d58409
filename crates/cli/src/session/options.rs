//! The options that every checking command takes.

use std::ffi::OsString;
use std::path::PathBuf;

/// The environment variable from which the runtime takes its options.
pub const RUNTIME_VARIABLE: &str = "RACEWARDEN_OPTIONS";

#[derive(clap::Args, Default)]
pub struct Options {
    /// Also write the results file, whatever the outcome
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,

    /// How far back per thread the earlier access's stack is kept [default: 1048576]
    #[arg(long, value_name = "EVENTS", value_parser = clap::value_parser!(u64).range(1..=1 << 32))]
    pub history: Option<u64>,
}

impl Options {
    /// The value for [`RUNTIME_VARIABLE`], unless the user's own can stay. Later settings win.
    pub fn for_runtime(&self, users: Option<OsString>) -> Option<OsString> {
        let history = self.history?;
        let mut value = users.unwrap_or_default();
        if !value.is_empty() {
            value.push(" ");
        }
        value.push(format!("history={history}"));
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_follow_the_users_own() {
        let options = Options {
            history: Some(8),
            ..Options::default()
        };
        assert_eq!(options.for_runtime(None).unwrap(), "history=8");
        assert_eq!(
            options.for_runtime(Some("a=b".into())).unwrap(),
            "a=b history=8"
        );
        assert_eq!(Options::default().for_runtime(Some("a=b".into())), None);
    }
}
