//! The published test suites. What passes in a plain build must pass under the detector, and every
//! finding must be one that `docs/rust.md` explains.

use std::path::Path;

use anyhow::{Result, ensure};

use super::Runner;
use super::tally::Tally;
use crate::third_party::Package;

/// A crate that is pinned in `xtask/sources`.
pub struct Suite {
    pub name: &'static str,
    /// The real problems that its tests can show, each by a function on one of its stacks.
    known: &'static [&'static str],
    /// A test program that is built with `--release`, as it counts to billions. Each of its tests
    /// has this word in its name.
    optimised: Option<&'static str>,
}

const fn suite(name: &'static str, known: &'static [&'static str]) -> Suite {
    Suite {
        name,
        known,
        optimised: None,
    }
}

pub const ALL: [Suite; 6] = [
    suite("once_cell", &["reentrant_init_deadlocks::main"]),
    suite("dashmap", &[]),
    suite("parking_lot", &[]),
    suite("crossbeam-channel", &[]),
    suite("rayon-core", &[]),
    Suite {
        optimised: Some("octillion"),
        ..suite("rayon", &[])
    },
];

impl Suite {
    /// Runs the tests in both builds, and says how they went.
    pub fn check(&self, runner: &Runner, doctests: bool) -> Result<String> {
        let package = Package::pinned(self.name)?;
        let name = format!("{}-{}", package.name, package.version);
        let manifest = runner.copy(&package.manifest_path.with_file_name(""), &name)?;
        let all = ["test", "--locked", "--no-fail-fast"];
        let mut args = all.to_vec();
        args.extend((!doctests).then_some("--tests"));
        args.extend(self.optimised.iter().flat_map(|&it| ["--", "--skip", it]));
        let mut outcome = self.compare(runner, &name, &manifest, &args)?;
        if let Some(program) = self.optimised {
            let args = [&all[..], &["--release", "--test", program]].concat();
            let rest = self.compare(runner, &format!("{name}-{program}"), &manifest, &args)?;
            outcome = format!("{outcome}; {program}: {rest}");
        }
        Ok(format!("{}, {outcome}", package.version))
    }

    fn compare(
        &self,
        runner: &Runner,
        name: &str,
        manifest: &Path,
        args: &[&str],
    ) -> Result<String> {
        let plain = Tally::of(&runner.plain(name, manifest, args)?.stdout);
        ensure!(plain.passed > 0, "no test passes in the plain build");
        let verdict = runner.checked(name, manifest, args)?;
        let checked = Tally::of(&verdict.run.stdout);
        let broken: Vec<_> = checked.failed.difference(&plain.failed).collect();
        ensure!(
            broken.is_empty() && checked.passed >= plain.passed,
            "{} tests pass, but {} in the plain build; these fail: {broken:?}",
            checked.passed,
            plain.passed
        );
        let findings = &verdict.results.findings;
        let unexplained: Vec<_> = (findings.iter())
            .filter(|finding| !self.known.iter().any(|it| finding.passes_through(it)))
            .map(|finding| format!("{}: {}", finding.kind, finding.message))
            .collect();
        ensure!(
            unexplained.is_empty(),
            "findings that are not known:\n{}",
            unexplained.join("\n")
        );
        Ok(format!(
            "{} tests pass ({} in the plain build), {} known findings",
            checked.passed,
            plain.passed,
            findings.len()
        ))
    }
}
