//! Programs of our own that use published crates.

use std::ffi::OsString;
use std::fs;

use anyhow::{Result, ensure};

use super::{Runner, Verdict};
use crate::process::output_of;
use crate::{measure, workspace};

type Check = fn(&Runner) -> Result<String>;

pub const ALL: [(&str, Check); 5] = [
    ("spin", spin),
    ("tokio", tokio),
    ("allocators", allocators),
    ("deliberate", deliberate),
    ("pyo3", pyo3),
];

const FINDINGS_EXIT: i32 = 66;

fn ensure_clean(verdict: &Verdict) -> Result<()> {
    let (count, run) = (verdict.results.findings.len(), &verdict.run);
    ensure!(
        count == 0 && run.status.success(),
        "{count} findings, {}\n{}",
        run.status,
        run.stderr
    );
    Ok(())
}

/// spin 0.5.1 gives up a write lock with a relaxed store (RUSTSEC-2019-0013).
fn spin(runner: &Runner) -> Result<String> {
    let run_with = |version: &str| {
        let name = format!("spin-{version}");
        let manifest = runner.copy(&workspace::root().join("xtask/programs/spin"), &name)?;
        let update = ["update", "--quiet", "spin", "--precise", version];
        output_of((workspace::cargo().args(update).arg("--manifest-path")).arg(&manifest))?;
        runner.checked(&name, &manifest, &["run", "--locked"])
    };
    let Verdict { run, results } = run_with("0.5.1")?;
    let is_race = |it: &super::Finding| it.kind == "data-race" && it.passes_through("deposit");
    ensure!(
        run.status.code() == Some(FINDINGS_EXIT) && results.findings.iter().all(is_race),
        "0.5.1 is not flagged, {}\n{}",
        run.status,
        run.stderr
    );
    ensure_clean(&run_with("0.5.2")?)?;
    Ok("`RwLock::write` races in 0.5.1 and is clean in 0.5.2".into())
}

/// The benchmark's workload, with more workers than it usually has.
fn tokio(runner: &Runner) -> Result<String> {
    let manifest = workspace::bench_fixture("rust/Cargo.toml");
    for profile in ["--profile=dev", "--profile=release"] {
        let args = ["run", "--locked", profile, "--", "tokio", "4", "0.2"];
        let plain = runner.plain("tokio", &manifest, &args)?;
        ensure!(plain.status.success(), "plain build: {}", plain.stderr);
        let verdict = runner.checked("tokio", &manifest, &args)?;
        ensure_clean(&verdict)?;
        ensure!(verdict.run.stdout == plain.stdout, "its output differs");
    }
    Ok("tasks, timers, channels and sockets are clean in both profiles".into())
}

fn allocators(runner: &Runner) -> Result<String> {
    let manifest = workspace::root().join("xtask/programs/allocators/Cargo.toml");
    let run_with = |allocator| {
        let args = ["run", "--locked", "--features", allocator];
        runner.checked(allocator, &manifest, &args)
    };
    ensure_clean(&run_with("mimalloc")?)?;
    // jemalloc reads fields of `e_bits` without the lock under which it changes their neighbour.
    let Verdict { run, results } = run_with("jemalloc")?;
    let is_known = |it: &super::Finding| it.passes_through("edata_nfree_");
    ensure!(
        results.findings.iter().all(is_known) && !run.stderr.contains("panicked"),
        "jemalloc has a finding that is not its known race, or the program failed\n{}",
        run.stderr
    );
    let count = results.findings.len();
    Ok(format!(
        "mimalloc is clean, and jemalloc has {count} findings of its known race"
    ))
}

/// Each built-in suppression hides a race that is there, and together they hide all of them.
fn deliberate(runner: &Runner) -> Result<String> {
    let manifest = workspace::root().join("xtask/programs/deliberate/Cargo.toml");
    ensure_clean(&runner.checked("deliberate", &manifest, &["run", "--locked"])?)?;
    let args = ["run", "--locked", "--no-builtin-suppressions"];
    let Verdict { results, .. } = runner.checked("deliberate-shown", &manifest, &args)?;
    for function in ["deque::Buffer", "atomic_cell::atomic_load"] {
        let is_shown = results
            .findings
            .iter()
            .any(|it| it.passes_through(function));
        ensure!(is_shown, "no race in `{function}` without the suppressions");
    }
    Ok("crossbeam's deliberate races are found, and suppressed".into())
}

/// An extension that the system's Python loads under pytest, without and with its mutex.
fn pyo3(runner: &Runner) -> Result<String> {
    let manifest = workspace::root().join("xtask/programs/tally/Cargo.toml");
    let build = runner.cargo(
        &runner.cargo_racewarden,
        "pyo3",
        &manifest,
        &["build", "--locked"],
    )?;
    ensure!(build.status.success(), "the build failed\n{}", build.stderr);
    let folder = tempfile::tempdir()?;
    let library = "target/racewarden/x86_64-unknown-linux-gnu/debug/libtally.so";
    fs::copy(runner.folder.join(library), folder.path().join("tally.so"))?;
    let (tests, file) = (
        folder.path().join("test_tally.py"),
        folder.path().join("results.json"),
    );
    fs::copy(workspace::root().join("tests/hosts/test_tally.py"), &tests)?;
    let run_with = |setting: &str| -> Result<Verdict> {
        let mut line: Vec<OsString> = vec!["run".into(), "--json".into(), file.clone().into()];
        line.extend(["--", "env", setting, "/usr/bin/python3", "-m", "pytest"].map(OsString::from));
        line.push(tests.clone().into());
        let racewarden = runner.cargo_racewarden.with_file_name("racewarden");
        let run = measure::run(&racewarden, &line, runner.limit)?;
        ensure!(
            run.stdout.contains("4 passed"),
            "{}{}",
            run.stdout,
            run.stderr
        );
        let results = serde_json::from_slice(&fs::read(&file)?)?;
        Ok(Verdict { run, results })
    };
    let Verdict { run, results } = run_with("--unset=LOCKED")?;
    let is_race = |it: &super::Finding| it.kind == "data-race" && it.passes_through("add_released");
    ensure!(
        run.status.code() == Some(FINDINGS_EXIT) && results.findings.iter().all(is_race),
        "the planted race is not found, {}\n{}",
        run.status,
        run.stderr
    );
    ensure_clean(&run_with("LOCKED=1")?)?;
    Ok("two threads that released the interpreter lock race, and are clean with a mutex".into())
}
