//! `cargo xtask real-programs`: verdicts on zstd and SQLite, through the public commands.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::compile::Compiler;
use crate::measure::{self, Run};
use crate::third_party::Library;
use crate::workspace::{self, bench_fixture};

const FLAGS: [&str; 2] = ["-O1", "-g"];
const TIME_LIMIT: Duration = Duration::from_secs(120);
const FINDINGS_EXIT: i32 = 66;

/// The arguments of `cargo xtask real-programs`.
#[derive(clap::Args)]
pub struct Options {
    /// The C compilers to check with
    #[arg(long, value_name = "CC,...", value_delimiter = ',')]
    #[arg(default_value = "gcc,clang-22")]
    compilers: Vec<String>,
}

type Check = fn(&Toolchain) -> Result<()>;

const CHECKS: [(&str, Check); 3] = [
    ("zstd with 2 workers is clean and unchanged", zstd),
    ("SQLite is clean once initialised", sqlite_initialised),
    ("SQLite's overlapping first calls race", sqlite_overlapping),
];

/// Runs every check with every compiler, and fails if any of them did.
pub fn run(options: &Options) -> Result<()> {
    let racewarden = workspace::build_racewarden()?;
    let mut failures = 0;
    for driver in &options.compilers {
        let toolchain = Toolchain::new(driver, &racewarden)?;
        for (claim, check) in CHECKS {
            match check(&toolchain) {
                Ok(()) => println!("ok      {driver}: {claim}"),
                Err(error) => {
                    println!("FAILED  {driver}: {claim}\n{error:#}");
                    failures += 1;
                }
            }
        }
    }
    ensure!(failures == 0, "{failures} of the checks failed");
    Ok(())
}

fn zstd(toolchain: &Toolchain) -> Result<()> {
    let plain = toolchain.build(&toolchain.plain, "zstd-plain", Library::Zstd, "zstd.c")?;
    let checked = toolchain.build(&toolchain.wrapped, "zstd", Library::Zstd, "zstd.c")?;
    let [expected, actual] = [&plain, &checked].map(|program| program.with_extension("zst"));
    remove_stale(&expected)?;
    remove_stale(&actual)?;
    let [workers, scale] = ["2", "1"].map(OsStr::new);

    let run = measure::run(&plain, &[workers, scale, expected.as_ref()], TIME_LIMIT)?;
    ensure!(run.status.success(), "plain build: {}", run.stderr);
    let verdict = toolchain.check(&checked, &[workers, scale, actual.as_ref()])?;
    verdict.ensure_clean()?;
    ensure!(
        fs::read(&actual)? == fs::read(&expected)?,
        "{} differs from {}",
        actual.display(),
        expected.display()
    );
    Ok(())
}

fn sqlite_initialised(toolchain: &Toolchain) -> Result<()> {
    open_two_databases(toolchain, "initialised")?.ensure_clean()
}

fn sqlite_overlapping(toolchain: &Toolchain) -> Result<()> {
    let Verdict { run, findings } = open_two_databases(toolchain, "overlapping")?;
    let races = findings.iter().filter(|each| each.kind == "data-race");
    ensure!(
        races
            .clone()
            .any(|race| race.message.contains("sqlite3Config")),
        "no race on `sqlite3Config` was reported\n{}",
        run.stderr
    );
    ensure!(
        races.count() == findings.len(),
        "a finding is not a data race\n{}",
        run.stderr
    );
    ensure!(run.status.code() == Some(FINDINGS_EXIT), "{}", run.status);
    Ok(())
}

fn open_two_databases(toolchain: &Toolchain, mode: &str) -> Result<Verdict> {
    let main = "sqlite_first_calls.c";
    let program = toolchain.build(&toolchain.wrapped, "sqlite", Library::Sqlite, main)?;
    let verdict = toolchain.check(&program, &[mode.as_ref()])?;
    ensure!(
        verdict.run.stdout.contains("both databases answered"),
        "the program did not finish, {}\n{}",
        verdict.run.status,
        verdict.run.stderr
    );
    Ok(verdict)
}

/// One compiler, by itself and behind `racewarden cc`.
struct Toolchain {
    plain: Compiler,
    wrapped: Compiler,
    racewarden: PathBuf,
    folder: PathBuf,
}

impl Toolchain {
    fn new(driver: &str, racewarden: &Path) -> Result<Self> {
        let name = Path::new(driver).file_name().unwrap_or_default().display();
        Ok(Self {
            plain: Compiler::new(driver, &FLAGS)?,
            wrapped: Compiler::new(driver, &FLAGS)?.wrapped_by(racewarden)?,
            racewarden: racewarden.to_owned(),
            folder: workspace::output_folder(&format!("real-programs/{name}"))?,
        })
    }

    fn build(&self, with: &Compiler, name: &str, library: Library, main: &str) -> Result<PathBuf> {
        let units = library.units_with(bench_fixture(main))?;
        let objects = with.objects(&units, &workspace::output_folder("real-programs/objects")?)?;
        let program = self.folder.join(name);
        with.link(&objects, &[], &program)?;
        Ok(program)
    }

    /// Runs `program` under `racewarden run`.
    fn check(&self, program: &Path, args: &[&OsStr]) -> Result<Verdict> {
        #[derive(Deserialize)]
        struct Results {
            findings: Vec<Finding>,
        }

        let results = program.with_extension("json");
        remove_stale(&results)?;
        let [run, json, end] = ["run", "--json", "--"].map(OsStr::new);
        let command = [&[run, json, results.as_ref(), end, program.as_ref()], args].concat();
        let run = measure::run(&self.racewarden, &command, TIME_LIMIT)?;
        let text = fs::read(&results)
            .with_context(|| format!("no results file, {}\n{}", run.status, run.stderr))?;
        let Results { findings } = serde_json::from_slice(&text)?;
        Ok(Verdict { run, findings })
    }
}

#[derive(Deserialize)]
struct Finding {
    kind: String,
    message: String,
}

struct Verdict {
    run: Run,
    findings: Vec<Finding>,
}

impl Verdict {
    fn ensure_clean(&self) -> Result<()> {
        ensure!(
            self.findings.is_empty() && self.run.status.success(),
            "{} findings, {}\n{}",
            self.findings.len(),
            self.run.status,
            self.run.stderr
        );
        Ok(())
    }
}

/// A file from an earlier run must not stand in for one that this run fails to write.
fn remove_stale(file: &Path) -> Result<()> {
    if file.exists() {
        fs::remove_file(file)?;
    }
    Ok(())
}
