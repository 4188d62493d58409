//! Times the lock-order graph on many locks, to show that it grows in step with their number.

use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::measure::{self, Cost};
use crate::{process, workspace};

/// Each shape of `lock_scale.c`, and its smaller count.
const SHAPES: [(&str, &str, u32); 3] = [
    ("short-lived", "Short-lived, between two that stay", 100_000),
    (
        "live",
        "Live, nested in a chain and in random pairs",
        10_000,
    ),
    ("held", "Held at once, 200 times over", 1000),
];
const GROWTH: u32 = 10;
/// The most that ten times the locks may cost, as a multiple.
const TOLERANCE: f64 = 20.0;
const RUNS: usize = 5;

/// Runs each shape at two sizes.
pub fn run() -> Result<()> {
    let program = workspace::output_folder("lock-bench")?.join("lock_scale");
    let mut build = Command::new(workspace::build_racewarden()?);
    process::output_of(
        build
            .args(["cc", "-O2", "-g", "-o"])
            .arg(&program)
            .arg(workspace::bench_fixture("lock_scale.c")),
    )?;
    let median = |shape: &str, count: u32| -> Result<Cost> {
        let mut costs = Vec::new();
        for _ in 0..RUNS {
            let run = measure::run(
                &program,
                &[shape, &count.to_string()],
                Duration::from_secs(120),
            )?;
            ensure!(
                run.status.success() && run.stderr.is_empty(),
                "{shape} {count} failed:\n{}",
                run.stderr
            );
            costs.push(run.cost);
        }
        costs.sort_by_key(|cost| cost.cpu);
        Ok(costs[RUNS / 2])
    };

    println!("| Locks | Count | CPU ms | Peak MiB | Ten times as many: CPU | Peak memory |");
    println!("|---|--:|--:|--:|--:|--:|");
    let mut worst: f64 = 0.0;
    for (shape, description, count) in SHAPES {
        let (small, large) = (median(shape, count)?, median(shape, GROWTH * count)?);
        let (cpu, memory) = (
            large.cpu.div_duration_f64(small.cpu),
            large.peak_kib as f64 / small.peak_kib as f64,
        );
        println!(
            "| {description} | {count} | {} | {} | {cpu:.1}x | {memory:.1}x |",
            small.cpu.as_millis(),
            small.peak_kib / 1024
        );
        worst = worst.max(cpu).max(memory);
    }
    ensure!(
        worst <= TOLERANCE,
        "ten times the locks cost {worst:.1} times as much"
    );
    Ok(())
}
