//! The arguments that go to Cargo.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

/// What follows a subcommand of Cargo.
#[derive(Clone, Debug, Default)]
pub struct Args(pub Vec<OsString>);

impl Args {
    /// Cargo's own, and those from `--` on, which are the program's.
    fn split(&self) -> (&[OsString], &[OsString]) {
        let end = self.0.iter().position(|arg| arg == "--");
        self.0.split_at(end.unwrap_or(self.0.len()))
    }

    /// Whether Cargo is given `flag`.
    pub fn has(&self, flag: &str) -> bool {
        self.split().0.iter().any(|arg| arg == flag)
    }

    /// Each value of `option`, in order.
    pub(super) fn values(&self, option: &str) -> Vec<&OsStr> {
        let mut values = Vec::new();
        let mut rest = self.split().0.iter();
        while let Some(arg) = rest.next() {
            match arg == option {
                true => values.extend(rest.next().map(OsString::as_os_str)),
                false => values.extend(joined_value(arg, option)),
            }
        }
        values
    }

    /// These arguments for nextest, less those that it refuses beside `--no-run`.
    #[doc(hidden)]
    pub fn for_nextest_build(&self) -> Self {
        let flags = ["--fail-fast", "--ff", "--no-fail-fast", "--nff"];
        let rest = self.without(&["--max-fail", "--debugger", "--tracer"]);
        let rest = Self(rest.into_iter().cloned().collect());
        let (own, programs) = rest.split();
        let own = own.iter().filter(|arg| flags.iter().all(|it| arg != it));
        Self(own.chain(programs).cloned().collect())
    }

    /// All but `options` and their values.
    pub(super) fn without(&self, options: &[&str]) -> Vec<&OsString> {
        let (own, programs) = self.split();
        let mut kept = Vec::new();
        let mut rest = own.iter();
        while let Some(arg) = rest.next() {
            if options.iter().any(|option| arg == option) {
                // Without its value the option stays, for Cargo to complain of.
                kept.extend(rest.next().is_none().then_some(arg));
            } else if options.iter().all(|it| joined_value(arg, it).is_none()) {
                kept.push(arg);
            }
        }
        kept.extend(programs);
        kept
    }
}

/// The value in `--option=value` or `-Ovalue`.
fn joined_value<'a>(arg: &'a OsStr, option: &str) -> Option<&'a OsStr> {
    let rest = arg.as_bytes().strip_prefix(option.as_bytes())?;
    let value = match option.starts_with("--") {
        true => rest.strip_prefix(b"=")?,
        false => rest,
    };
    Some(OsStr::from_bytes(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_found_in_both_spellings_and_only_before_the_programs() {
        let line = "--target a --target-dir=d -Zx --target=b --lib -- --target c --doc";
        let args = Args(line.split(' ').map(Into::into).collect());
        assert_eq!(args.values("--target"), ["a", "b"]);
        assert_eq!(args.values("-Z"), ["x"]);
        assert!(args.has("--lib") && !args.has("--doc"));
        assert_eq!(
            args.without(&["--target", "--target-dir"]),
            ["-Zx", "--lib", "--", "--target", "c", "--doc"]
        );
    }
}
