//! What one schedule of a small program costs, beside a plain run of the same instrumented program.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::Options;
use super::builds::{CLANG, CLANG_CPP, FLAGS};
use super::table::{markdown, median, number};
use crate::measure::{self, Cost};
use crate::process::output_of;
use crate::workspace;

/// What `--only` calls it.
pub const NAME: &str = "explore";

/// The command's own start and its work for each schedule are counted in, and shared by this many.
const SCHEDULES: u32 = 100;
/// How many plain runs go with each exploration.
const PLAIN_RUNS: usize = 10;

/// Clean fixtures, and how each is built.
const PROGRAMS: [(&str, &[&str]); 3] = [
    (
        "message_passing_seq_cst_clean.c",
        &["cc", "-pthread", FLAGS[0]],
    ),
    (
        "aba_with_counter_clean.cpp",
        &["c++", "-std=c++20", "-pthread", FLAGS[0]],
    ),
    (
        "wake_up_with_fences_clean.rs",
        &["rustc", "--edition=2021", "-O"],
    ),
];

/// Measures, and gives the table.
pub fn table(options: &Options) -> Result<String> {
    let racewarden = workspace::build_racewarden()?;
    let limit = Duration::from_secs(options.timeout);
    let cost = |program: &Path, args: &[&str]| {
        let run = measure::run(program, args, limit)?;
        ensure!(
            run.status.success(),
            "{} failed:\n{}",
            program.display(),
            run.stderr
        );
        Ok(run.cost)
    };
    let heading = [
        "Program",
        "CPU, plain (ms)",
        "CPU, a schedule",
        "Wall, plain (ms)",
        "Wall, a schedule",
    ];
    let mut lines = vec![heading.map(String::from).to_vec()];
    for (name, compile) in PROGRAMS {
        eprintln!("exploring {name}");
        let program = workspace::output_folder("bench")?
            .join(name)
            .with_extension("");
        output_of(
            Command::new(&racewarden)
                .envs([("RACEWARDEN_CC", CLANG), ("RACEWARDEN_CXX", CLANG_CPP)])
                .args(compile)
                .arg("-g")
                .arg(workspace::bench_fixture("../explore").join(name))
                .arg("-o")
                .arg(&program),
        )?;
        let (count, path) = (format!("--explore={SCHEDULES}"), program.to_string_lossy());
        let (mut plain, mut explored) = (Vec::new(), Vec::new());
        for _ in 0..options.runs.get() {
            explored.push(cost(
                &racewarden,
                &["run", &count, "--explore-jobs=1", "--", &path],
            )?);
            for _ in 0..PLAIN_RUNS {
                plain.push(cost(&program, &[])?);
            }
        }
        let mut line = vec![format!("`{name}`")];
        for time in [|cost: &Cost| cost.cpu, |cost: &Cost| cost.wall] {
            let millis =
                |costs: &[Cost]| median(costs.iter().map(|it| time(it).as_secs_f64() * 1e3));
            let schedule = millis(&explored) / f64::from(SCHEDULES);
            line.extend([millis(&plain), schedule / millis(&plain)].map(number));
        }
        lines.push(line);
    }
    Ok(markdown(
        "One schedule, as a multiple of a plain run of the instrumented program",
        &lines,
    ))
}
