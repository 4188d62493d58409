//! The trace part of `cargo xtask bench`: the speed of `racewarden analyze`, and what recording
//! costs.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use racewarden_recording::blocks::{self, Chain};
use racewarden_recording::{Encoder, Event, Note, Op};
use racewarden_report::results::Results;
use rustix::fs::{CWD, Mode, mkfifoat};

use super::Options;
use super::builds::{Build, Builder};
use super::workloads::Workload;
use crate::measure::{self, Cost};
use crate::workspace;

/// What `--only` calls this part.
pub const NAME: &str = "traces";

/// The workloads that are recorded, and the share of their usual work that they do.
pub const RECORDED: [&str; 6] = ["sweep", "scan", "malloc", "locks", "ring", "objects"];
const RECORDED_SCALE: f64 = 0.1;

const EVENTS: f64 = 1e7;
const VARIABLES: u64 = 100_000;
const THREADS: u32 = 8;
const LOCKS: u64 = 100;
const LOCATIONS: u32 = 1000;

/// Critical sections of random threads, each on random variables of its lock. Nothing races, so the
/// trace can be repeated.
fn events(count: usize) -> Vec<Event> {
    let (mut rng, mut events) = (Rng::with_seed(6), Vec::with_capacity(count + 20));
    while events.len() < count {
        let (thread, lock) = (rng.u32(..THREADS), rng.u64(..LOCKS));
        let accesses = (0..rng.usize(1..16)).map(|_| {
            let op = [Op::Read, Op::Read, Op::Write][rng.usize(..3)];
            (op, rng.u64(..VARIABLES / LOCKS) * LOCKS + lock)
        });
        let steps: Vec<_> = ([(Op::Lock, lock)].into_iter().chain(accesses))
            .chain([(Op::Unlock, lock)])
            .collect();
        events.extend(steps.into_iter().map(|(op, target)| Event {
            thread,
            at: rng.u32(1..=LOCATIONS),
            ..Event::new(op, target, 0)
        }));
    }
    events
}

/// STD's word and prefix, and RapidBin's code.
fn spelling(op: Op) -> (&'static str, char, u64) {
    match op {
        Op::Lock => ("acq", 'L', 0),
        Op::Unlock => ("rel", 'L', 1),
        Op::Read => ("r", 'V', 2),
        _ => ("w", 'V', 3),
    }
}

fn write_std(events: &[Event], file: &mut impl Write) -> Result<()> {
    for it in events {
        let (word, prefix, _) = spelling(it.op);
        writeln!(
            file,
            "T{}|{word}({prefix}{})|{}",
            it.thread, it.target, it.at
        )?;
    }
    Ok(())
}

fn write_rapid_bin(events: &[Event], file: &mut impl Write) -> Result<()> {
    let counts = [THREADS.into(), LOCKS, VARIABLES, events.len() as u64];
    for (count, len) in counts.into_iter().zip([2, 4, 4, 8]) {
        file.write_all(&count.to_be_bytes()[8 - len..])?;
    }
    for it in events {
        let (thread, at) = (u64::from(it.thread), u64::from(it.at));
        let word = thread | spelling(it.op).2 << 10 | it.target << 14 | at << 48;
        file.write_all(&word.to_be_bytes())?;
    }
    Ok(())
}

fn write_recording(events: &[Event], file: &mut impl Write) -> Result<()> {
    let (mut encoder, mut chain) = (Encoder::default(), Chain::default());
    let (mut records, mut bytes) = (Vec::new(), blocks::file_header());
    let (code, caller, frames) = (1, 0, Vec::new());
    encoder.note(&Note::Code { id: code, frames }, &mut records);
    (1..=LOCATIONS).for_each(|id| encoder.note(&Note::Stack { id, code, caller }, &mut records));
    for block in events.chunks(1 << 14).chain([&[][..]]) {
        for &event in block {
            let (target, size) = match event.op {
                Op::Lock | Op::Unlock => (0x1000 + 64 * event.target, 0),
                _ => (0x10_0000 + 8 * event.target, 8),
            };
            encoder.event(
                &Event {
                    target,
                    size,
                    ..event
                },
                &mut records,
            );
        }
        chain.seal(&std::mem::take(&mut records), &mut bytes);
    }
    Ok(file.write_all(&bytes)?)
}

struct Bench<'a> {
    options: &'a Options,
    racewarden: PathBuf,
    folder: PathBuf,
}

fn median(mut costs: Vec<Cost>) -> Cost {
    costs.sort_by_key(|cost| cost.cpu);
    costs[costs.len() / 2]
}

impl Bench<'_> {
    fn cost(&self, program: &Path, args: &[&Path]) -> Result<Cost> {
        let run = measure::run(program, args, Duration::from_secs(self.options.timeout))?;
        let program = program.display();
        ensure!(run.status.success(), "{program} failed:\n{}", run.stderr);
        Ok(run.cost)
    }

    /// The cost of a clean trace, and its events.
    fn analyse(&self, trace: &Path) -> Result<(Cost, u64)> {
        let json = self.folder.join("results.json");
        let args = ["analyze".as_ref(), "--json".as_ref(), &*json, trace];
        let cost = self.cost(&self.racewarden, &args)?;
        let events = Results::read(&json)?.stats.events;
        Ok((cost, events.context("the results count no events")?))
    }

    /// The same for a text that comes through a pipe `times` over.
    fn analyse_repeated(&self, trace: &Path, times: usize) -> Result<(Cost, u64)> {
        let pipe = self.folder.join("pipe");
        let _ = fs::remove_file(&pipe);
        mkfifoat(CWD, &pipe, Mode::RWXU)?;
        let (bytes, end) = (fs::read(trace)?, pipe.clone());
        thread::spawn(move || {
            let mut end = File::options().write(true).open(end)?;
            (0..times).try_for_each(|_| end.write_all(&bytes))
        });
        self.analyse(&pipe)
    }

    fn analysis(&self) -> Result<()> {
        let events = events((EVENTS * self.options.scale) as usize);
        let [text, rapid_bin, recording] = ["std", "data", "trace"].map(|it| self.folder.join(it));
        let create = |path| File::create(path).map(BufWriter::new);
        write_std(&events, &mut create(&text)?)?;
        write_rapid_bin(&events, &mut create(&rapid_bin)?)?;
        write_recording(&events, &mut create(&recording)?)?;
        let count = events.len() as u64;
        let mawk = || {
            let args = ["-F|".as_ref(), "{n[$2]++}".as_ref(), &*text];
            Ok((self.cost("mawk".as_ref(), &args)?, count))
        };
        type Job<'a> = &'a dyn Fn() -> Result<(Cost, u64)>;
        let jobs: [(&str, u64, Job); 6] = [
            ("`mawk -F'\\|' '{n[$2]++}'` on STD", 1, &mawk),
            ("STD", 1, &|| self.analyse(&text)),
            ("RapidBin", 1, &|| self.analyse(&rapid_bin)),
            ("Recording", 1, &|| self.analyse(&recording)),
            ("STD from a pipe", 1, &|| self.analyse_repeated(&text, 1)),
            ("The same ten times", 10, &|| {
                self.analyse_repeated(&text, 10)
            }),
        ];
        let mut costs = jobs.map(|_| Vec::new());
        for _ in 0..self.options.runs.get() {
            for ((name, times, job), costs) in jobs.iter().zip(&mut costs) {
                let (cost, events) = job()?;
                ensure!(events == times * count, "{name}: {events} events were read");
                costs.push(cost);
            }
        }
        let costs = costs.map(median);
        println!(
            "\n| Trace | Events | CPU s | Million events a second | mawk's time ÷ this | Peak MiB |"
        );
        println!("|---|--:|--:|--:|--:|--:|");
        for ((name, times, _), cost) in jobs.iter().zip(costs) {
            let (events, cpu) = (times * count, cost.cpu.as_secs_f64());
            println!(
                "| {name} | {events} | {cpu:.2} | {:.1} | {:.1} | {:.0} |",
                events as f64 / cpu / 1e6,
                costs[0].cpu.as_secs_f64() * *times as f64 / cpu,
                cost.peak_kib as f64 / 1024.0
            );
        }
        Ok(())
    }

    fn recording(&self, workloads: &[Workload]) -> Result<()> {
        let (builder, trace) = (Builder::new(&[Build::Racewarden])?, self.folder.join("run"));
        let threads = self.options.threads.to_string();
        let scale = (self.options.scale * RECORDED_SCALE).to_string();
        println!(
            "\n| Workload | Events | Checked, CPU s | Recorded ÷ checked | Bytes an event | Analysis, CPU s |"
        );
        println!("|---|--:|--:|--:|--:|--:|");
        for &workload in workloads {
            let (_, program) = builder.programs(workload)?.remove(0);
            let command = ["--".as_ref(), &*program, threads.as_ref(), scale.as_ref()];
            let options: [&[&Path]; 2] = [&[], &["--trace".as_ref(), &trace]];
            let mut costs = options.map(|_| Vec::new());
            for _ in 0..self.options.runs.get() {
                for (options, costs) in options.iter().zip(&mut costs) {
                    let args = [&["run".as_ref()], *options, &command].concat();
                    costs.push(self.cost(&self.racewarden, &args)?);
                }
            }
            let [checked, recorded] = costs.map(|costs| median(costs).cpu.as_secs_f64());
            let (analysis, events) = self.analyse(&trace)?;
            println!(
                "| {} | {events} | {checked:.2} | {:.1} | {:.2} | {:.2} |",
                workload.work,
                recorded / checked,
                trace.metadata()?.len() as f64 / events as f64,
                analysis.cpu.as_secs_f64()
            );
        }
        Ok(())
    }
}

/// Prints the two tables.
pub fn run(options: &Options, recorded: &[Workload]) -> Result<()> {
    let bench = Bench {
        options,
        racewarden: workspace::build_racewarden()?,
        folder: workspace::output_folder("bench/traces")?,
    };
    eprintln!("measuring the analysis of traces");
    bench.analysis()?;
    eprintln!("measuring recording");
    bench.recording(recorded)?;
    println!();
    Ok(fs::remove_dir_all(&bench.folder)?)
}
