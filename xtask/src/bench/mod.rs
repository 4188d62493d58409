//! `cargo xtask bench`: what Racewarden costs, beside the alternatives on the same objects.

mod builds;
mod explore;
mod rust;
mod setup;
mod table;
mod traces;
mod workloads;

use std::collections::BTreeMap;
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use self::builds::{Build, Builder};
use self::table::Row;
use self::workloads::{STARTUP, Workload};
use crate::measure;

/// Start-up takes about a millisecond, so it needs more runs for a steady median.
const STARTUP_RUNS_FACTOR: usize = 10;

/// The arguments of `cargo xtask bench`.
#[derive(clap::Args)]
pub struct Options {
    /// Runs of each build, of which the median is shown
    #[arg(long, value_name = "N", default_value = "5")]
    runs: NonZero<usize>,
    /// Measure only these workloads, of which `explore` is the cost of a schedule; `traces` stands for recording and analysis
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    only: Vec<String>,
    /// Leave out these builds
    #[arg(long, value_name = "BUILD,...", value_delimiter = ',')]
    without: Vec<Build>,
    /// Multiply the work of every workload
    #[arg(long, value_name = "F", default_value_t = 1.0, value_parser = positive)]
    scale: f64,
    /// Threads that share the work
    #[arg(long, value_name = "N", default_value = "2")]
    threads: NonZero<u16>,
    /// Fail if one run takes longer
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    timeout: u64,
}

fn positive(text: &str) -> Result<f64> {
    let number: f64 = text.parse()?;
    ensure!(number.is_finite() && number > 0.0, "it must be above zero");
    Ok(number)
}

/// Builds everything, then measures, then prints the tables on standard output.
pub fn run(options: &Options) -> Result<()> {
    let (has_traces, names): (Vec<_>, Vec<_>) =
        (options.only.iter().cloned()).partition(|name| name == traces::NAME);
    let (explores, names): (Vec<_>, Vec<_>) =
        names.into_iter().partition(|name| name == explore::NAME);
    let mut workloads = Vec::new();
    if options.only.is_empty() || !names.is_empty() {
        workloads = workloads::select(&names)?;
        compare(options, &workloads)?;
    }
    if options.only.is_empty() || !has_traces.is_empty() {
        traces::run(
            options,
            &workloads::select(&traces::RECORDED.map(String::from))?,
        )?;
    }
    if options.only.is_empty() || !explores.is_empty() {
        print!("{}", explore::table(options)?);
    }
    print!("{}", setup::describe(options, &workloads)?);
    Ok(())
}

fn compare(options: &Options, workloads: &[Workload]) -> Result<()> {
    let mut builds = [&[Build::Plain], Build::value_variants()].concat();
    builds.retain(|build| !options.without.contains(build));

    let builder = Builder::new(&builds)?;
    let mut programs = Vec::new();
    for &workload in workloads {
        eprintln!("building {}", workload.name);
        programs.push(builder.programs(workload)?);
    }
    let mut rows = Vec::new();
    for (&workload, programs) in workloads.iter().zip(&programs) {
        eprintln!("measuring {}", workload.name);
        rows.push(sample(workload, programs, options)?);
    }
    print!("{}", table::render(&builds, &rows));
    Ok(())
}

/// Runs the builds in turn, round after round, so that a drift in the machine's speed reaches
/// all alike. Every run must pass and print what the first one, of the plain build, printed.
fn sample(workload: Workload, programs: &[(Build, PathBuf)], options: &Options) -> Result<Row> {
    let args = [options.threads.to_string(), options.scale.to_string()];
    let mut rounds = options.runs.get();
    if workload.name == STARTUP.name {
        rounds *= STARTUP_RUNS_FACTOR;
    }
    let mut costs = BTreeMap::<_, Vec<_>>::new();
    let mut expected = None;
    for round in 0..rounds {
        // Each build takes its turn at going first.
        for (build, program) in programs.iter().cycle().skip(round).take(programs.len()) {
            let run = measure::run(program, &args, Duration::from_secs(options.timeout))?;
            let command = format!("{} {}", program.display(), args.join(" "));
            ensure!(
                run.status.success(),
                "`{command}` failed, {}\n{}",
                run.status,
                run.stderr
            );
            let expected = expected.get_or_insert_with(|| run.stdout.clone());
            ensure!(
                run.stdout == *expected,
                "`{command}` printed {:?}, but the plain build printed {expected:?}",
                run.stdout
            );
            costs.entry(*build).or_default().push(run.cost);
        }
    }
    Ok(Row { workload, costs })
}
