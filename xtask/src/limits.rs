//! `cargo xtask limits`: the documented limits, a soak, and a stress of forks and signals.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::measure;
use crate::{process, workspace};

/// Each mode of `scale.c`, with its count.
const SCALES: [(&str, u32, &str); 6] = [
    ("live", 10_000, "threads alive at once"),
    ("joined", 1_000_000, "threads, joined"),
    ("detached", 1_000_000, "threads, detached"),
    ("deep", 1_000_000, "calls deep"),
    ("sparse", 100, "GiB mapped sparsely"),
    ("heap", 200, "MiB of blocks, freed for each size"),
];
const FINDINGS_STATUS: i32 = 66;

/// How much the last quarter of the soak may exceed the second.
const FLAT: f64 = 1.1;

/// The arguments of `cargo xtask limits`.
#[derive(clap::Args)]
pub struct Options {
    /// Run only these checks: live, joined, detached, deep, sparse, heap, soak, stress
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    only: Vec<String>,
    /// How long the soak lasts
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    soak: u64,
    /// How often the stress program is run
    #[arg(long, value_name = "RUNS", default_value_t = 1000)]
    stress: u32,
    /// Check the commands installed in this folder, in place of the checkout's
    #[arg(long, value_name = "FOLDER")]
    commands: Option<PathBuf>,
}

/// Runs the checks, and fails at the first that does.
pub fn run(options: &Options) -> Result<()> {
    let names = [&SCALES.map(|it| it.0)[..], &["soak", "stress"]].concat();
    if let Some(name) = options.only.iter().find(|it| !names.contains(&it.as_str())) {
        bail!("no check `{name}`; there are {}", names.join(", "));
    }
    let is_wanted =
        |name: &str| options.only.is_empty() || options.only.iter().any(|it| it == name);
    let racewarden = match &options.commands {
        Some(folder) => folder.join("racewarden"),
        None => workspace::build_racewarden()?,
    };
    let build = |name: &str| -> Result<PathBuf> {
        let program = workspace::output_folder("limits")?.join(name);
        let source = workspace::root().join(format!("xtask/programs/limits/{name}.c"));
        let mut command = Command::new(&racewarden);
        process::output_of(
            command
                .args(["cc", "-O1", "-g", "-o"])
                .arg(&program)
                .arg(source),
        )?;
        Ok(program)
    };
    let program = build("scale")?;
    for (mode, count, what) in SCALES.into_iter().filter(|it| is_wanted(it.0)) {
        let outcome = scale(&program, mode, count).with_context(|| format!("{count} {what}"))?;
        println!("{count} {what}: {outcome}");
    }
    if is_wanted("stress") {
        stress(&build("fork_and_signal")?, options.stress)?;
    }
    if is_wanted("soak") {
        soak(&build("churn")?, options.soak)?;
    }
    Ok(())
}

fn scale(program: &Path, mode: &str, count: u32) -> Result<String> {
    let run = measure::run(
        program,
        &[mode, &count.to_string()],
        Duration::from_secs(1800),
    )?;
    ensure!(
        run.status.code() == Some(FINDINGS_STATUS)
            && run.stderr.matches("error[").count() == 1
            && run.stderr.contains("write_first")
            && !run.stderr.contains("warning"),
        "not the one race and nothing else, {}:\n{}{}",
        run.status,
        run.stdout,
        run.stderr
    );
    let (cpu, peak) = (run.cost.cpu.as_secs_f64(), run.cost.peak_kib / 1024);
    Ok(format!(
        "race found, {cpu:.1} s of CPU, peak {peak} MiB {}",
        run.stdout.trim()
    ))
}

fn clean_run(program: &Path, arguments: &[String], limit: u64) -> Result<String> {
    let run = measure::run(program, arguments, Duration::from_secs(limit))?;
    ensure!(
        run.status.success() && run.stderr.is_empty(),
        "{}:\n{}",
        run.status,
        run.stderr
    );
    Ok(run.stdout)
}

fn stress(program: &Path, runs: u32) -> Result<()> {
    for run in 1..=runs {
        clean_run(program, &[], 60).with_context(|| format!("run {run} of the stress program"))?;
    }
    println!("{runs} runs with forks and signals: all clean");
    Ok(())
}

fn soak(program: &Path, seconds: u64) -> Result<()> {
    let output = clean_run(program, &[seconds.to_string()], seconds + 60).context("the soak")?;
    let numbers: Vec<u64> = output.lines().map(str::parse).collect::<Result<_, _>>()?;
    let (threads, kib) = numbers.split_last().context("the soak printed nothing")?;
    let peaks = kib
        .chunks(kib.len() / 4)
        .filter_map(|quarter| quarter.iter().max());
    let mib: Vec<f64> = peaks.map(|&kib| kib as f64 / 1024.0).collect();
    println!("{seconds} s of churn, {threads} threads: MiB in each quarter {mib:.1?}");
    ensure!(mib[3] <= FLAT * mib[1], "memory grew during the soak");
    Ok(())
}
