//! The arguments with which Cargo or nextest runs one test of the same build again.

use std::ffi::OsString;

/// The options that choose what is built, without a value and with one.
const FLAGS: &str = "--workspace --all --all-features --no-default-features --release -r --locked \
    --offline --frozen";
const OPTIONS: &str = "--package -p --exclude --features -F --profile --cargo-profile --target \
    --target-dir --manifest-path --config -Z --archive-file";
/// Those that choose targets, which cannot be combined with `--doc`.
const TARGET_FLAGS: &str = "--lib --bins --tests --examples --benches --all-targets";
const TARGET_OPTIONS: &str = "--bin --test --example --bench";

/// The run's `cargo racewarden test` or `nextest`.
#[derive(Clone)]
pub struct Cargo {
    is_nextest: bool,
    build: Vec<String>,
    targets: Vec<String>,
}

impl Cargo {
    /// `args` are those that follow the subcommand.
    pub fn new(is_nextest: bool, args: &[OsString]) -> Self {
        let own = args.iter().take_while(|it| *it != "--");
        let own: Vec<_> = own.map(|it| it.to_string_lossy().into_owned()).collect();
        Self {
            is_nextest,
            build: kept(&own, FLAGS, OPTIONS),
            targets: kept(&own, TARGET_FLAGS, TARGET_OPTIONS),
        }
    }

    /// The command for `test`, which may be an ignored one. `options` are Racewarden's.
    pub(super) fn command(&self, test: &str, is_ignored: bool, options: &[String]) -> Vec<String> {
        let subcommand = if self.is_nextest { "nextest" } else { "test" };
        let mut words = Vec::from(["cargo", "racewarden", subcommand].map(String::from));
        words.extend(options.iter().chain(&self.build).cloned());
        if let Some(filter) = doctest_filter(test) {
            words.extend(["--doc", filter].map(String::from));
            return words;
        }
        words.extend(self.targets.iter().cloned());
        words.push("--".into());
        words.extend(libtest_filter(test, is_ignored));
        words
    }
}

fn kept(args: &[String], flags: &str, options: &str) -> Vec<String> {
    let (mut kept, mut rest) = (Vec::new(), args.iter());
    while let Some(arg) = rest.next() {
        let is_joined = |option: &str| {
            let value = arg.strip_prefix(option);
            value.is_some_and(|it| it.starts_with('=') || !option.starts_with("--"))
        };
        if options.split_whitespace().any(|it| it == arg) {
            kept.extend([arg].into_iter().chain(rest.next()).cloned());
        } else if flags.split_whitespace().any(|it| it == arg)
            || options.split_whitespace().any(is_joined)
        {
            kept.push(arg.clone());
        }
    }
    kept
}

/// rustdoc splits its filters at spaces, so a doctest is chosen by its item, or else by its file.
fn doctest_filter(test: &str) -> Option<&str> {
    let place = test.split_once(" (line ").map_or(test, |it| it.0);
    let last = place.trim_end_matches([' ', '-']).rsplit(' ').next();
    last.filter(|_| test.contains(' '))
}

/// The arguments of libtest's that choose `test`. A name that ends in dots is only its start.
pub(super) fn libtest_filter(test: &str, is_ignored: bool) -> Vec<String> {
    let mut words = match test.strip_suffix("...") {
        Some(start) => vec![start],
        None => vec!["--exact", test],
    };
    words.extend(is_ignored.then_some("--include-ignored"));
    words.into_iter().map(Into::into).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_build_is_kept_and_the_filters_are_replaced() {
        let line = "-q -pa --features x queue --test=t --no-fail-fast -j 2 -r -- --test-threads 1";
        let cargo = Cargo::new(false, &line.split(' ').map(Into::into).collect::<Vec<_>>());
        for (test, ending) in [
            ("m::sums", "--test=t -- --exact m::sums"),
            ("a_very_long_nam...", "--test=t -- a_very_long_nam"),
            ("src/lib.rs - in_turn (line 30)", "--doc in_turn"),
            ("src/lib.rs - (line 3)", "--doc src/lib.rs"),
            ("a doctest in lib.rs", "--doc lib.rs"),
        ] {
            assert_eq!(
                cargo.command(test, false, &[]).join(" "),
                format!("cargo racewarden test -pa --features x -r {ending}")
            );
        }
    }
}
