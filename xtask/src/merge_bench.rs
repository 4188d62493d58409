//! Times the merging of many results files, to show that it grows in step with their size.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::{measure, workspace};

const FINDINGS_PER_FILE: usize = 100;
const FILE_COUNTS: [usize; 4] = [100, 250, 500, 1000];
const FRAMES_PER_STACK: usize = 4;
/// The most that a megabyte may cost at the largest size, as a multiple of its cost at the least.
const TOLERANCE: f64 = 2.0;
const TIME_LIMIT: Duration = Duration::from_secs(300);

/// The options of the chore.
#[derive(clap::Args)]
pub struct Options {
    /// Runs for each size, of which the median is shown
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
}

/// Gates on more and more files, with a baseline that holds all their findings.
pub fn run(options: &Options) -> Result<()> {
    let racewarden = workspace::build_racewarden()?;
    let folder = workspace::output_folder("merge-bench")?;
    println!("| Files | Findings | Distinct | MB | CPU s | CPU ms per MB | Peak MB |");
    println!("|---|---|---|---|---|---|---|");
    let mut rates = Vec::new();
    for files in FILE_COUNTS {
        let megabytes = write_files(&folder.join("results"), files)? as f64 / 1e6;
        let gate = |option: &str| {
            let args = [
                "gate".into(),
                option.into(),
                folder.join("baseline"),
                folder.join("results"),
            ];
            let run = measure::run(&racewarden, &args, TIME_LIMIT)?;
            ensure!(run.status.success(), "the gate failed:\n{}", run.stderr);
            Ok(run)
        };
        gate("--write-baseline")?;
        let mut runs = (0..options.runs)
            .map(|_| gate("--baseline"))
            .collect::<Result<Vec<_>>>()?;
        runs.sort_by_key(|run| run.cost.cpu);
        let (median, distinct) = (&runs[runs.len() / 2], (files + 1) * FINDINGS_PER_FILE / 2);
        let expected = format!("0 new, {distinct} known, 0 no longer seen, in {files} results");
        ensure!(
            median.stdout.contains(&expected),
            "expected {expected}:\n{}",
            median.stdout
        );

        let (cpu, peak) = (
            median.cost.cpu.as_secs_f64(),
            median.cost.peak_kib as f64 * 1024e-6,
        );
        let (findings, rate) = (files * FINDINGS_PER_FILE, cpu * 1e3 / megabytes);
        println!(
            "| {files} | {findings} | {distinct} | {megabytes:.0} | {cpu:.2} | {rate:.1} | {peak:.0} |"
        );
        rates.push(rate);
    }
    fs::remove_dir_all(folder)?;
    let growth = rates[rates.len() - 1] / rates[0];
    ensure!(
        growth <= TOLERANCE,
        "a megabyte costs {growth:.1} times as much at the largest size"
    );
    Ok(())
}

/// Each file shares half of its findings with the one before. Gives their size in bytes.
fn write_files(folder: &Path, files: usize) -> Result<usize> {
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    fs::create_dir(folder)?;
    let mut bytes = 0;
    for file in 0..files {
        let first = file * FINDINGS_PER_FILE / 2;
        let findings: Value = (first..first + FINDINGS_PER_FILE).map(finding).collect();
        let results = json!({
            "version": 1, "complete": true, "root": "/work", "findings": findings,
            "stats": {"processes": 1},
        });
        let text = format!("{results:#}");
        bytes += text.len();
        fs::write(folder.join(format!("{file}.json")), text)?;
    }
    Ok(bytes)
}

fn finding(number: usize) -> Value {
    let frame = |depth| {
        json!({
            "function": format!("app::part{number}::step{depth}"), "line": 10 + depth,
            "file": format!("/work/src/part{number}.rs"), "module": "/work/app", "offset": number,
        })
    };
    let stack = |role| {
        let frames: Value = (0..FRAMES_PER_STACK).map(frame).collect();
        let source = json!({"text": "    *total += amount;", "caret": 4});
        json!({"role": role, "thread": "worker", "frames": frames, "source": source})
    };
    // An odd multiplier scatters the numbers, and gives no two the same fingerprint.
    let fingerprint = (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    json!({
        "kind": "data-race", "fingerprint": format!("{fingerprint:016x}"),
        "message": "write of `total` races with an earlier read",
        "stacks": [stack("write"), stack("earlier read")],
    })
}
