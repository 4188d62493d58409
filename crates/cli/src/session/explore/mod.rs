//! `--explore` and `--replay`: runs each subject once for each schedule, several at a time.
//!
//! Schedules are judged in their order, whichever ends first. So what a seed finds does not depend
//! on the number of cores.

mod options;
mod subject;
mod tally;
mod trial;

use std::collections::VecDeque;
use std::process::ExitStatus;
use std::time::Instant;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use racewarden_gate::Standing;
use racewarden_input::schedule::{DEFAULT_STEPS, Token};
use racewarden_report::results::Incomplete;
use racewarden_report::text;

pub use options::Options;
use subject::Input;
pub use subject::Subject;
use tally::Tally;
use trial::{Outcome, Trial};

use super::{Session, show, timeout};
use crate::console;

/// A subject is given up if this many of its schedules are cut short before any is not.
const HOPELESS: u64 = 10;

/// How many schedules may end while an earlier one is still running.
const MOST_AHEAD: usize = 128;

/// How far one subject has got.
#[derive(Clone, Default)]
struct Progress {
    started: u64,
    judged: u64,
    cut_short: u64,
    first_cut_short: Option<Token>,
    is_over: bool,
}

struct Exploration<'a, 'b> {
    session: &'a mut Session<'b>,
    options: &'a Options,
    subjects: &'a [Subject],
    input: Input,
    progress: Vec<Progress>,
    /// The schedules that have not been judged, oldest first, each with the index of its subject.
    trials: VecDeque<(usize, Trial)>,
    serial: u64,
    tally: Tally,
    bar: ProgressBar,
    status: ExitStatus,
}

impl Session<'_> {
    /// Explores each subject, or replays the one that the token is for. A failure is a finding, so
    /// the status is 0 unless the command could not be checked.
    pub fn explore(&mut self, mut subjects: Vec<Subject>) -> Result<ExitStatus> {
        let options = &self.options.exploration;
        if let Some(id) = options.replay.and_then(|token| token.test) {
            subjects.retain(|it| {
                it.test
                    .as_deref()
                    .is_none_or(|test| Token::test_id(test) == id)
            });
            ensure!(
                !subjects.is_empty(),
                "the token is for a test that is not among those chosen"
            );
        }
        let style = ProgressStyle::with_template("exploring [{bar:30}] {pos}/{len} {wide_msg}")?;
        let total = options.count().saturating_mul(subjects.len() as u64);
        let mut exploration = Exploration {
            options,
            input: Input::capture(&self.scratch_folder()?)?,
            progress: vec![Progress::default(); subjects.len()],
            subjects: &subjects,
            trials: VecDeque::new(),
            serial: 0,
            tally: Tally::new(),
            bar: ProgressBar::new(total).with_style(style.progress_chars("=> ")),
            status: ExitStatus::default(),
            session: self,
        };
        let outcome = exploration.run();
        let status = exploration.finish();
        outcome.map(|()| status)
    }
}

impl Exploration<'_, '_> {
    fn run(&mut self) -> Result<()> {
        let (started, jobs) = (Instant::now(), self.options.jobs());
        loop {
            while let Some((subject, trial)) = self.trials.pop_front_if(|it| it.1.is_over()) {
                self.judge(subject, trial)?;
            }
            let running = self.trials.iter().filter(|it| it.1.ended.is_none()).count();
            for _ in running..jobs {
                self.start_next(jobs + MOST_AHEAD)?;
            }
            if self.trials.is_empty() {
                return Ok(());
            }
            for (pid, status) in self.session.supervisor.await_any()? {
                let mut trials = self.trials.iter_mut().map(|it| &mut it.1);
                if let Some(trial) = trials.find(|it| it.leader == pid && it.ended.is_none()) {
                    trial.ended = Some((status, Instant::now()));
                }
            }
            let limit = self.session.options.timeout;
            self.session.timed_out = limit.is_some_and(|limit| started.elapsed() >= limit);
            if self.session.timed_out || self.session.supervisor.interrupted() {
                return self.stop();
            }
        }
    }

    fn start_next(&mut self, most: usize) -> Result<()> {
        let count = self.options.count();
        let next = self
            .progress
            .iter()
            .position(|it| !it.is_over && it.started < count);
        let Some(index) = next.filter(|_| self.trials.len() < most) else {
            return Ok(());
        };
        let (subject, progress) = (&self.subjects[index], &mut self.progress[index]);
        let test = subject.test.as_deref().map(Token::test_id);
        let token = self.options.schedule(progress.started, test);
        (progress.started, self.serial) = (progress.started + 1, self.serial + 1);
        let trial = Trial::start(self.session, (subject, &self.input), token, self.serial)?;
        self.trials.push_back((index, trial));
        Ok(())
    }

    /// Ends the run early. The oldest schedule that is running is the likeliest to hang.
    fn stop(&mut self) -> Result<()> {
        while let Some((subject, trial)) = self.trials.pop_front_if(|it| it.1.ended.is_some()) {
            self.judge(subject, trial)?;
        }
        let Some((index, mut trial)) = self.trials.pop_front() else {
            return Ok(());
        };
        self.trials
            .drain(..)
            .for_each(|(_, other)| _ = other.kill());
        if self.session.timed_out {
            let poll = |reader: &mut racewarden_report::journal::JournalReader| _ = reader.poll();
            timeout::take_snapshots(&self.session.supervisor, &mut trial.reader, poll);
            self.tally.warn(format!(
                "the time limit stopped a schedule of {}; to run that one, use: {}",
                self.subjects[index].label(),
                replay_command(&trial.token.to_string())
            ));
        }
        self.judge(index, trial)
    }

    fn judge(&mut self, index: usize, trial: Trial) -> Result<()> {
        let (subject, policy) = (&self.subjects[index], &self.session.policy);
        let is_whole = trial.ended.is_some();
        let Outcome {
            token,
            status,
            mut results,
            mut output,
        } = trial.finish(subject, policy)?;
        if !is_whole {
            results
                .incomplete
                .take_if(|it| *it == Incomplete::NothingChecked);
        }
        results.stats.schedules = u64::from(is_whole && results.stats.processes > 0);
        let is_cut_short = results.stats.schedules_cut_short > 0;
        let is_unchecked = matches!(
            results.incomplete,
            Some(Incomplete::NothingChecked | Incomplete::Failed)
        );
        let is_failing = |it: &racewarden_report::Finding| policy.standing(it) == Standing::Fails;
        let fails = results.findings.iter().any(is_failing);
        let is_replay = self.options.replay.is_some();
        let text = token.to_string();
        let is_same = results
            .findings
            .iter()
            .any(|it| it.replay.as_ref() == Some(&text));
        if is_replay && token.digest != 0 && is_whole && !is_same {
            results.warnings.push(DIVERGED.into());
        }
        let new = self.tally.add(results);
        let first = new.iter().find(|it| is_failing(it));
        self.bar.suspend(|| {
            if first.is_some() || is_unchecked || is_replay || !is_whole {
                output.show();
            }
            show(&new, policy);
            if let Some(token) = first
                .and_then(|it| it.replay.as_ref())
                .filter(|_| !is_replay)
            {
                let line = text::escape(&replay_command(token));
                console::print(&format!("to replay this schedule: {line}\n\n"));
            }
        });

        let progress = &mut self.progress[index];
        progress.judged += 1;
        if is_cut_short {
            progress.cut_short += 1;
            progress.first_cut_short.get_or_insert(token);
        }
        self.bar
            .set_message(text::escape(subject.test.as_deref().unwrap_or_default()));
        self.bar.inc(1);
        if is_unchecked {
            self.status = status;
        }
        let is_hopeless = progress.cut_short == progress.judged && progress.judged >= HOPELESS;
        if is_unchecked || is_hopeless || fails && !self.options.explore_all {
            progress.is_over = true;
            self.bar.inc(self.options.count() - progress.judged);
            for (_, needless) in self.trials.iter().filter(|it| it.0 == index) {
                needless.kill();
            }
            self.trials.retain(|it| it.0 != index);
        }
        Ok(())
    }

    fn finish(mut self) -> ExitStatus {
        self.bar.finish_and_clear();
        self.trials.iter().for_each(|(_, trial)| _ = trial.kill());
        let steps = self.options.explore_steps.map_or(DEFAULT_STEPS, u64::from);
        for (subject, progress) in self.subjects.iter().zip(&self.progress) {
            let Some(token) = progress.first_cut_short else {
                continue;
            };
            self.tally.warn(format!(
                "{} of {} of {} passed {steps} steps and {} cut short, so the rest was not \
                 checked: it never ends, or needs a higher `--explore-steps`; to run one, use: {}",
                progress.cut_short,
                text::counted(progress.judged, "schedule", "schedules"),
                subject.label(),
                if progress.cut_short == 1 {
                    "was"
                } else {
                    "were"
                },
                replay_command(&token.to_string()),
            ));
            if progress.cut_short == progress.judged {
                self.tally.mark_incomplete(Incomplete::CutShort);
            }
        }
        if self.input.came_late() {
            self.tally.warn(LATE_INPUT.into());
        }
        self.session.explored = Some(self.tally.finish());
        self.status
    }
}

const DIVERGED: &str = "the replay diverged: it did not take the steps that led to the token's \
    finding. The program, its input or the options have changed, or it depends on something that \
    the scheduler does not control, such as another process, a signal, the date or an address";

const LATE_INPUT: &str = "standard input had nothing to read when the run started, so every \
    schedule read an empty one; redirect it from a file";

fn replay_command(token: &str) -> String {
    options::replay_command(std::env::args_os(), token)
}
