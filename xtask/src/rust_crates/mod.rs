//! `cargo xtask rust-crates`: verdicts on published Rust crates, through `cargo racewarden`.

mod programs;
mod suites;
mod tally;

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use crate::measure::{self, Run};
use crate::workspace;

/// The arguments of `cargo xtask rust-crates`.
#[derive(clap::Args)]
pub struct Options {
    /// Run only these checks
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    only: Vec<String>,
    /// Leave out the suites' doctests, each of which is a build of its own
    #[arg(long)]
    no_doctests: bool,
    /// Check the commands installed in this folder, in place of the checkout's
    #[arg(long, value_name = "FOLDER")]
    commands: Option<PathBuf>,
    /// Fail if building and running one suite takes longer
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    timeout: u64,
}

/// Runs the checks, and fails if any of them did.
pub fn run(options: &Options) -> Result<()> {
    let programs = programs::ALL.iter().map(|(name, _)| *name);
    let names: Vec<_> = programs.chain(suites::ALL.map(|it| it.name)).collect();
    if let Some(name) = options.only.iter().find(|it| !names.contains(&it.as_str())) {
        bail!("no check `{name}`; there are {}", names.join(", "));
    }
    let commands = match &options.commands {
        Some(folder) => std::path::absolute(folder)?,
        None => workspace::build_racewarden()?.with_file_name(""),
    };
    let runner = Runner {
        cargo_racewarden: commands.join("cargo-racewarden"),
        folder: workspace::output_folder("rust-crates")?,
        limit: Duration::from_secs(options.timeout),
    };
    let mut failures = 0;
    let mut attempt = |name: &str, check: &dyn Fn() -> Result<String>| {
        if options.only.is_empty() || options.only.iter().any(|it| it == name) {
            match check() {
                Ok(outcome) => println!("ok      {name}: {outcome}"),
                Err(error) => {
                    println!("FAILED  {name}: {error:#}");
                    failures += 1;
                }
            }
        }
    };
    for (name, check) in programs::ALL {
        attempt(name, &|| check(&runner));
    }
    for suite in &suites::ALL {
        attempt(suite.name, &|| suite.check(&runner, !options.no_doctests));
    }
    let logs = runner.folder.display();
    ensure!(failures == 0, "{failures} of the checks failed; see {logs}");
    Ok(())
}

/// Runs Cargo on scratch copies of packages, and keeps what it printed.
struct Runner {
    cargo_racewarden: PathBuf,
    folder: PathBuf,
    limit: Duration,
}

/// What `cargo racewarden` said.
struct Verdict {
    run: Run,
    results: Results,
}

#[derive(Deserialize)]
struct Results {
    complete: bool,
    findings: Vec<Finding>,
}

#[derive(Deserialize)]
struct Finding {
    kind: String,
    message: String,
    stacks: Vec<Stack>,
}

#[derive(Deserialize)]
struct Stack {
    #[serde(default)]
    context: bool,
    frames: Vec<Frame>,
}

#[derive(Deserialize)]
struct Frame {
    function: Option<String>,
}

impl Finding {
    /// Whether one of the problem's own stacks has a function whose name contains `part`.
    fn passes_through(&self, part: &str) -> bool {
        let events = self.stacks.iter().filter(|stack| !stack.context);
        let mut frames = events.flat_map(|stack| &stack.frames);
        frames.any(|frame| frame.function.as_ref().is_some_and(|it| it.contains(part)))
    }
}

impl Runner {
    /// Copies the package in `source`, unless that has been done, and gives the copy's manifest.
    fn copy(&self, source: &Path, name: &str) -> Result<PathBuf> {
        let copy = self.folder.join(name);
        update_copy(source, &copy).with_context(|| format!("cannot copy {}", source.display()))?;
        Ok(copy.join("Cargo.toml"))
    }

    fn cargo(&self, program: &Path, log: &str, manifest: &Path, args: &[&str]) -> Result<Run> {
        let (subcommand, rest) = args.split_first().context("no subcommand")?;
        let mut line: Vec<OsString> = vec![subcommand.into(), "--manifest-path".into()];
        line.extend([manifest.into(), "--target-dir".into()]);
        line.push(self.folder.join("target").into());
        line.extend(rest.iter().map(OsString::from));
        let run = measure::run(program, &line, self.limit)?;
        let log = self.folder.join(format!("{log}.log"));
        fs::write(log, format!("{}{}", run.stdout, run.stderr))?;
        Ok(run)
    }

    fn plain(&self, name: &str, manifest: &Path, args: &[&str]) -> Result<Run> {
        let cargo = workspace::cargo();
        let log = format!("{name}-plain");
        self.cargo(cargo.get_program().as_ref(), &log, manifest, args)
    }

    fn checked(&self, name: &str, manifest: &Path, args: &[&str]) -> Result<Verdict> {
        let file = self.folder.join(format!("{name}.json"));
        // Results from an earlier run must not stand in for those that this run fails to write.
        fs::write(&file, "")?;
        let json = format!("--json={}", file.display());
        let args = [&args[..1], &[&json], &args[1..]].concat();
        let run = self.cargo(&self.cargo_racewarden, name, manifest, &args)?;
        let results: Results = serde_json::from_slice(&fs::read(&file)?)
            .with_context(|| format!("no results, {}\n{}", run.status, run.stderr))?;
        ensure!(results.complete, "the run was incomplete, {}", run.status);
        Ok(Verdict { run, results })
    }
}

/// Writes only the files that differ, so that Cargo rebuilds nothing without need. The copy is
/// made a workspace, or Cargo would take it for a stray member of ours.
fn update_copy(source: &Path, copy: &Path) -> Result<()> {
    fs::create_dir_all(copy)?;
    for entry in fs::read_dir(source)? {
        let entry = entry?;
        let (from, to) = (entry.path(), copy.join(entry.file_name()));
        if from.is_dir() {
            update_copy(&from, &to)?;
            continue;
        }
        let mut content = fs::read(&from)?;
        if from.ends_with("Cargo.toml")
            && !String::from_utf8_lossy(&content).contains("[workspace]")
        {
            content.extend(b"\n[workspace]\n");
        }
        if fs::read(&to).ok().as_ref() != Some(&content) {
            fs::write(to, content)?;
        }
    }
    Ok(())
}
