//! `racewarden analyze`.

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, ExitStatus};

use anyhow::{Result, anyhow};
use racewarden_engine::lock_order::Cycles;
use racewarden_gate::Policy;
use racewarden_report::results::{Incomplete, Results};
use racewarden_trace::{Analysis, limits};

use crate::session::{self, LockOrder, results_file};
use crate::traces::Source;
use crate::{console, exit, judging, memory};

pub const HELP: &str = "\
Formats, told from the content, and also under gzip:
  recordings of `--trace`, JSON Lines, STD, RapidBin, RoadRunner logs

Exit codes:
  0   checked to the end, and nothing that fails
  66  at least one finding that fails
  2   bad usage, a bad record, an empty trace or too little memory; or a truncated one with no such finding

Examples:
  racewarden run --trace app.trace -- ./app && racewarden analyze --lockset app.trace*
  racewarden analyze --json races.json events.jsonl
  xz -dc benchmark.std.xz | racewarden analyze -";

#[derive(clap::Args)]
pub struct Args {
    /// Also write the results file, whatever the outcome
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    #[command(flatten)]
    judging: judging::Options,

    /// Also report shared memory that no one lock protects, even if the trace does not race on it
    #[arg(long)]
    lockset: bool,

    /// Which lock cycles to report [default: as the recorded run did, or else feasible]
    #[arg(long, value_name = "WHICH")]
    lock_order: Option<LockOrder>,

    /// How many findings of one kind to list for each trace
    #[arg(long, value_name = "N", default_value_t = NonZero::new(limits::FINDINGS).unwrap())]
    max_findings: NonZero<usize>,

    /// The traces, each of one process; `-` is standard input
    #[arg(value_name = "TRACE", required = true)]
    traces: Vec<PathBuf>,
}

pub fn execute(args: &Args) -> Result<ExitCode> {
    if let Some(path) = &args.json {
        crate::traces::spare(&args.traces, path)?;
        results_file::reserve(path)?;
    }
    let (results, policy) = analyse(args).unwrap_or_else(|error| {
        console::error(&error);
        (Results::empty(Incomplete::Failed), Policy::default())
    });
    conclude(results, &policy, args.json.as_deref()).map(ExitCode::from)
}

/// Prints the summary, writes the results file, and gives the exit code.
fn conclude(mut results: Results, policy: &Policy, json: Option<&Path>) -> Result<u8> {
    let has_events = results.stats.processes > 0;
    let verdict = session::conclude(&mut results, policy, has_events);
    if let Some(path) = json {
        results_file::write(path, &results)?;
    }
    let status = results.complete.then(ExitStatus::default);
    Ok(match results.incomplete {
        Some(Incomplete::Failed) => exit::UNUSABLE,
        _ => exit::of_run(&results, &verdict, status),
    })
}

fn analyse(args: &Args) -> Result<(Results, Policy)> {
    let policy = args.judging.policy()?;
    let mut analysis = Analysis::new(racewarden_trace::Options {
        lockset: args.lockset,
        lock_order: args.lock_order.map(|which| match which {
            LockOrder::Feasible => Some(Cycles::Feasible),
            LockOrder::Strict => Some(Cycles::Strict),
            LockOrder::Off => None,
        }),
        rules: args.judging.rules()?,
        most_findings: args.max_findings.get(),
    });
    for path in &args.traces {
        if let Err(error) = add(&mut analysis, path, &policy, args.json.clone()) {
            console::error(&error);
            analysis.skip();
        }
    }
    Ok((analysis.finish(), policy))
}

fn add(analysis: &mut Analysis, path: &Path, policy: &Policy, json: Option<PathBuf>) -> Result<()> {
    let mut source = Source::open(path)?;
    let name = source.name.clone();
    let (partial, message) = (
        analysis.partial_results(),
        anyhow!("{name}: out of memory, so the rest was not analysed"),
    );
    let own_policy = policy.clone();
    let last_step = move || {
        let (new, results) = partial.take();
        session::show(&new, &own_policy);
        console::error(&message);
        if let Err(error) = conclude(results, &own_policy, json.as_deref()) {
            console::error(&error);
        }
        exit::UNUSABLE
    };
    let (findings, error) =
        memory::guarded(Box::new(last_step), || analysis.add(&name, &mut source));
    // This takes the progress bar away.
    drop(source);
    session::show(findings, policy);
    error.map_or(Ok(()), |error| Err(anyhow!(error.in_file(&name))))
}
