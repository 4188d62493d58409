//! `cargo xtask fuzz`: seeded inputs for a trace parser, and through it for the replay.
//!
//! Each input is a random trace of the format, most often damaged afterwards. It must be analysed
//! and converted with no panic, within limits of time and memory, and its conversion must give the
//! same result. The chore's own build has overflow checks on.

mod damage;
mod inputs;

use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{fs, panic, process, thread};

use anyhow::{Context, Result};
use fastrand::Rng;
use racewarden_engine::lock_order::Cycles;
use racewarden_report::results::{Incomplete, Results};
use racewarden_trace::Analysis;

use crate::workspace;
use inputs::Format;

/// The CPU time for one input.
const TIME_LIMIT: Duration = Duration::from_secs(5);

/// The address space of the whole process, which counts what is allocated and never touched.
const MEMORY_LIMIT_MIB: u64 = 512;

/// The arguments of `cargo xtask fuzz`.
#[derive(clap::Args)]
pub struct Options {
    /// The parser
    format: Format,
    /// Stop after this much CPU time
    #[arg(long, default_value_t = 600)]
    seconds: u64,
    /// The number of the first input. Each input follows from its number alone
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

/// The number of the input being tried, and the CPU time when that began.
static CURRENT: Mutex<(u64, Duration)> = Mutex::new((0, Duration::ZERO));

fn cpu_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
    time.try_into().unwrap_or_default()
}

fn peak_mib() -> Result<u64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|it| it.strip_prefix("VmPeak:"));
    let kib = peak.context("no VmPeak")?.trim_end_matches("kB").trim();
    Ok(kib.parse::<u64>()? >> 10)
}

/// Runs until the time is up, or an input fails.
pub fn run(options: &Options) -> Result<()> {
    let (format, start) = (options.format, Instant::now());
    thread::spawn(move || watch(format));
    let (mut readable, mut next_report) = (0, Duration::ZERO);
    let limit = Duration::from_secs(options.seconds);
    for (count, seed) in (1..).zip(options.seed..) {
        let now = cpu_time();
        *CURRENT.lock().unwrap() = (seed, now);
        match panic::catch_unwind(|| try_input(format, seed)) {
            Ok(is_readable) => readable += u64::from(is_readable),
            Err(_) => fail(format, seed, "it panicked"),
        }
        if now >= next_report.min(limit) {
            next_report += Duration::from_secs(30);
            println!(
                "{format:?}: {count} inputs, {readable} read to the end; {} s of CPU in {} s; peak {} MiB",
                now.as_secs(),
                start.elapsed().as_secs(),
                peak_mib()?
            );
        }
        if now >= limit {
            break;
        }
    }
    Ok(())
}

fn watch(format: Format) -> Result<()> {
    loop {
        thread::sleep(Duration::from_millis(100));
        let (seed, since) = *CURRENT.lock().unwrap();
        if cpu_time() > since + TIME_LIMIT {
            fail(format, seed, "it takes too long");
        } else if peak_mib()? > MEMORY_LIMIT_MIB {
            fail(
                format,
                seed,
                "it or one just before it takes too much memory",
            );
        }
    }
}

fn fail(format: Format, seed: u64, why: &str) -> ! {
    let path = workspace::output_folder("fuzz").map(|it| it.join(format!("{format:?}-{seed}")));
    let input = format.input(&mut Rng::with_seed(seed));
    match path.and_then(|path| Ok(fs::write(&path, input).map(|()| path)?)) {
        Ok(path) => eprintln!("input {seed} fails: {why}; it is in {}", path.display()),
        Err(error) => eprintln!("input {seed} fails: {why}; it cannot be saved: {error}"),
    }
    process::exit(1)
}

fn analyse(input: &[u8], seed: u64) -> Results {
    let mut analysis = Analysis::new(racewarden_trace::Options {
        lockset: seed & 1 != 0,
        lock_order: (seed & 2 != 0).then_some(Some(Cycles::Strict)),
        most_findings: 20,
        ..Default::default()
    });
    let (findings, _) = analysis.add("input", &mut { input });
    if let Some(finding) = findings.last() {
        racewarden_report::text::render(finding, false);
    }
    analysis.finish()
}

/// Tells whether the input could be read to its end.
fn try_input(format: Format, seed: u64) -> bool {
    let input = format.input(&mut Rng::with_seed(seed));
    let results = analyse(&input, seed);
    let mut converted = Vec::new();
    let outcome = racewarden_trace::convert(&mut &input[..], &mut converted);
    let is_readable = results.incomplete != Some(Incomplete::Failed);
    if is_readable {
        outcome.unwrap().unwrap();
        let gist = |results: &Results| {
            let identities = results.findings.iter().map(|it| it.identity());
            let identities: Vec<_> = identities.collect();
            (results.stats.clone(), results.incomplete, identities)
        };
        assert_eq!(gist(&analyse(&converted, seed)), gist(&results));
    }
    is_readable
}
