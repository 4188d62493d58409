//! The options that every checking command takes.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use crate::{exit, judging};

/// The environment variable from which the runtime takes its options.
pub const RUNTIME_VARIABLE: &str = racewarden_input::settings::OWN_VARIABLE;

#[derive(clap::Args, Default)]
pub struct Options {
    /// Also write the results file, whatever the outcome
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,

    #[command(flatten)]
    pub judging: judging::Options,

    /// Make a process with a finding that fails exit 66, so that ctest and nextest fail its test
    #[arg(long)]
    pub fail_tests: bool,

    /// Also report what Racewarden's own suppressions hide
    #[arg(long)]
    pub no_builtin_suppressions: bool,

    /// How far back per thread the earlier access's stack is kept [default: 1048576]
    #[arg(long, value_name = "EVENTS", value_parser = clap::value_parser!(u64).range(1..=1 << 32))]
    pub history: Option<u64>,

    /// Also report shared memory that no one lock protects, even if this run did not race on it
    #[arg(long)]
    pub lockset: bool,

    /// Which lock cycles to report [default: feasible]
    #[arg(long, value_name = "WHICH")]
    pub lock_order: Option<LockOrder>,

    /// Let calls of this prebuilt library, and its callbacks, order threads; may be repeated
    #[arg(long, value_name = "NAME", value_parser = library_name)]
    pub sync_library: Vec<String>,

    /// Stop a run that takes longer, and show where every thread is
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Option<Duration>,

    /// Record the run for `racewarden analyze`; further processes write FILE.1, FILE.2 and so on
    #[arg(long, value_name = "FILE", conflicts_with_all = ["explore", "replay"])]
    pub trace: Option<PathBuf>,

    /// Leave LD_PRELOAD alone, so that plain programs cannot load instrumented libraries
    #[arg(long)]
    pub no_preload: bool,

    #[command(flatten)]
    pub exploration: super::explore::Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum LockOrder {
    /// Those that could deadlock
    Feasible,
    /// All, even within one thread
    Strict,
    /// None
    Off,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let time = text
        .parse()
        .ok()
        .and_then(|it| Duration::try_from_secs_f64(it).ok());
    time.filter(|time| !time.is_zero())
        .ok_or("expected a number of seconds above 0, such as 90 or 0.5")
}

fn library_name(text: &str) -> Result<String, &'static str> {
    let name = text
        .rsplit('/')
        .next()
        .filter(|it| !it.is_empty() && !it.contains('\''));
    name.map(String::from)
        .ok_or("expected the name of a shared library, such as libuv.so.1")
}

impl Options {
    fn lock_order_name(&self) -> Option<&'static str> {
        self.lock_order.map(|which| match which {
            LockOrder::Feasible => "feasible",
            LockOrder::Strict => "strict",
            LockOrder::Off => "off",
        })
    }

    /// The options that another run needs in order to find the same.
    pub fn for_rerun(&self) -> Vec<String> {
        let options = [
            self.history.map(|events| format!("--history={events}")),
            (self.no_builtin_suppressions).then(|| "--no-builtin-suppressions".into()),
            self.lockset.then(|| "--lockset".into()),
            (self.lock_order_name()).map(|which| format!("--lock-order={which}")),
        ];
        let libraries = (self.sync_library.iter()).map(|name| format!("--sync-library={name}"));
        options.into_iter().flatten().chain(libraries).collect()
    }

    /// The value for [`RUNTIME_VARIABLE`], unless the user's own can stay. Later settings win.
    pub fn for_runtime(&self, users: Option<OsString>) -> Option<OsString> {
        let lock_order = self.lock_order_name();
        let settings = [
            self.history.map(|events| format!("history={events}")),
            self.no_builtin_suppressions
                .then(|| "builtin_suppressions=0".into()),
            self.lockset.then(|| "lockset=1".into()),
            lock_order.map(|which| format!("lock_order={which}")),
            (self.fail_tests).then(|| format!("exitcode={}", exit::FINDINGS)),
            self.timeout.map(|_| "snapshot_signal=1".into()),
        ];
        let libraries = (self.sync_library.iter()).map(|name| format!("sync_library='{name}'"));
        let settings: Vec<_> = settings.into_iter().flatten().chain(libraries).collect();
        if settings.is_empty() {
            return None;
        }
        let mut value = users.unwrap_or_default();
        if !value.is_empty() {
            value.push(" ");
        }
        value.push(settings.join(" "));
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

    #[test]
    fn lock_options_and_the_time_limit_reach_the_runtime() {
        let options = Options {
            lockset: true,
            lock_order: Some(LockOrder::Strict),
            timeout: seconds("0.5").ok(),
            ..Options::default()
        };
        let expected = "lockset=1 lock_order=strict snapshot_signal=1";
        assert_eq!(options.for_runtime(None).unwrap(), expected);
        assert!(
            ["0", "-1", "nan", "1s"]
                .iter()
                .all(|it| seconds(it).is_err())
        );
    }
}
