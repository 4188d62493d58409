//! Checks many programs, several at a time.

use std::fmt::{self, Display, Formatter, Write};
use std::fs;
use std::ops::Range;
use std::path::Path;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};

use crate::generate::generate;
use crate::harness::{Check, Disagreement, Harness};
use crate::program::Program;
use crate::shrink::shrink;
use crate::verdict::PROGRAM_FILE;

/// What to check.
pub struct Campaign<'a> {
    /// The `racewarden` command.
    pub racewarden: &'a Path,
    /// Each seed makes one program.
    pub seeds: Range<u64>,
    /// How long to shrink a program that fails.
    pub patience: Duration,
    /// The folder in which that program is left, with the interpreter.
    pub evidence: &'a Path,
}

/// What a campaign has checked.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// The programs on which all verdicts agreed.
    pub programs: u64,
    /// Those that have no fault.
    pub clean_programs: u64,
    /// Their steps.
    pub steps: u64,
    /// The steps that had to be reported.
    pub faults: u64,
}

impl Display for Tally {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let Self {
            programs,
            clean_programs,
            steps,
            faults,
        } = self;
        write!(
            out,
            "{programs} programs agree, {clean_programs} of them clean: "
        )?;
        write!(out, "{steps} steps, and {faults} that had to be reported")
    }
}

/// What the workers share.
struct Progress {
    seeds: Range<u64>,
    tally: Tally,
    failures: Vec<(u64, Program, Disagreement)>,
}

impl Campaign<'_> {
    /// Fails with the lowest seed on which a verdict is wrong, and its shrunk program. `on_progress`
    /// is called after each program that agrees.
    pub fn run(&self, on_progress: impl Fn(Tally) + Sync) -> Result<Tally> {
        let harness = Harness::new(self.racewarden)?;
        let progress = Mutex::new(Progress {
            seeds: self.seeds.clone(),
            tally: Tally::default(),
            failures: Vec::new(),
        });
        // A worker spends part of its time waiting for processes to start and end.
        let workers = 2 * thread::available_parallelism()?.get();
        thread::scope(|scope| {
            let start = |_| scope.spawn(|| work(&harness, &progress, &on_progress));
            let workers: Vec<_> = (0..workers).map(start).collect();
            workers
                .into_iter()
                .try_for_each(|it| it.join().expect("a worker panicked"))
        })?;
        let Progress {
            tally, failures, ..
        } = progress.into_inner().expect("no worker panicked");
        match failures.into_iter().min_by_key(|failure| failure.0) {
            None => Ok(tally),
            Some((seed, program, found)) => bail!(self.explain(&harness, seed, program, found)?),
        }
    }

    fn explain(
        &self,
        harness: &Harness,
        seed: u64,
        program: Program,
        found: Disagreement,
    ) -> Result<String> {
        let mut text = format!("seed {seed}: {found}\n");
        let (program, found) = shrink(harness, program, found, self.patience)?;
        let program = program.to_string();
        writeln!(text, "\nShrunk to this program, {found}\n")?;
        for (number, line) in (1..).zip(program.lines()) {
            writeln!(text, "{number:5}  {line}")?;
        }
        fs::create_dir_all(self.evidence)?;
        fs::write(self.evidence.join(PROGRAM_FILE), program)?;
        fs::copy(harness.interpreter(), self.evidence.join("interpreter"))?;
        let folder = self.evidence.display();
        writeln!(
            text,
            "\nTo run that: cd {folder} && racewarden run -- ./interpreter < {PROGRAM_FILE}"
        )?;
        write!(
            text,
            "To repeat this: cargo xtask differential --seed {seed} --programs 1"
        )?;
        Ok(text)
    }
}

fn work(harness: &Harness, progress: &Mutex<Progress>, on_progress: impl Fn(Tally)) -> Result<()> {
    let lock = || progress.lock().expect("another worker panicked");
    loop {
        let Some(seed) = lock().seeds.next() else {
            return Ok(());
        };
        let (program, faults) = generate(seed).finish();
        let outcome = harness.compare(&program, &faults, &Check::ALL);
        let mut progress = lock();
        if !matches!(outcome, Ok(None)) {
            progress.seeds = 0..0;
        }
        if let Some(found) = outcome? {
            progress.failures.push((seed, program, found));
            return Ok(());
        }
        let tally = &mut progress.tally;
        tally.programs += 1;
        tally.clean_programs += u64::from(faults.is_empty());
        tally.steps += program.lines.len() as u64;
        tally.faults += faults.values().filter(|it| it.is_required).count() as u64;
        on_progress(*tally);
    }
}
