//! One schedule of one subject: its processes, its journal and its output.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::ExitStatus;
use std::time::Instant;

use anyhow::{Context, Result};
use racewarden_gate::{Policy, Standing};
use racewarden_input::schedule::{self, Token};
use racewarden_report::journal::{self, JournalReader};
use racewarden_report::raw::{Problem, RawFinding, RawSchedule};
use racewarden_report::results::Results;
use racewarden_report::{Finding, Kind, Resolver};
use rustix::process::{self, Pid, Signal};

use super::subject::{Input, Subject};
use crate::session::processes::GRACE;
use crate::session::{Session, cannot_run};

/// A schedule whose processes may be running. They are a process group.
pub struct Trial {
    pub token: Token,
    pub leader: Pid,
    /// The command's status, and when it came.
    pub ended: Option<(ExitStatus, Instant)>,
    pub reader: JournalReader,
    journal: PathBuf,
    output: Output,
}

/// What the processes printed on each stream.
pub struct Output([File; 2]);

/// A schedule that has been run.
pub struct Outcome {
    pub token: Token,
    pub status: ExitStatus,
    pub results: Results,
    pub output: Output,
}

impl Output {
    pub fn show(&mut self) {
        let [stdout, stderr] = &mut self.0;
        // A closed stream must not cost the results.
        let _ = stdout
            .rewind()
            .and_then(|()| io::copy(stdout, &mut io::stdout()));
        let _ = io::Write::flush(&mut io::stdout());
        let _ = stderr
            .rewind()
            .and_then(|()| io::copy(stderr, &mut io::stderr()));
    }
}

impl Trial {
    /// `serial` tells the trials of a run apart.
    pub fn start(
        session: &Session,
        (subject, input): (&Subject, &Input),
        token: Token,
        serial: u64,
    ) -> Result<Self> {
        let mut command = subject.command();
        let prepare = || -> io::Result<_> {
            let journal = session.workspace.further_journal(serial)?;
            journal::accepted::publish(&journal, &session.rules, &session.policy.accepted())?;
            let output = [tempfile::tempfile()?, tempfile::tempfile()?];
            Ok((
                journal,
                output[0].try_clone()?,
                output[1].try_clone()?,
                output,
            ))
        };
        let (journal, stdout, stderr, output) =
            prepare().context("cannot write to the run's temporary folder")?;
        session.instruct(&mut command, &journal);
        let steps = session.options.exploration.explore_steps;
        command
            .env(schedule::SCHEDULE_VARIABLE, token.to_string())
            .env(
                schedule::STEPS_VARIABLE,
                steps.map_or(schedule::DEFAULT_STEPS, u64::from).to_string(),
            )
            .stdin(input.open().context("cannot read standard input again")?)
            .stdout(stdout)
            .stderr(stderr)
            .process_group(0);
        // SAFETY: the closure makes one system call. Without it, a signal to this process's group
        // that cannot be caught would leave the schedule running.
        unsafe {
            command.pre_exec(|| {
                Ok(process::set_parent_process_death_signal(Some(
                    Signal::KILL,
                ))?)
            });
        }
        let leader = session.supervisor.spawn(&mut command);
        let mut reader = JournalReader::new(&journal);
        reader.suppress(session.rules.clone());
        Ok(Self {
            token,
            leader: leader.with_context(|| cannot_run(&command))?,
            ended: None,
            reader,
            journal,
            output: Output(output),
        })
    }

    fn has_processes(&self) -> bool {
        process::test_kill_process_group(self.leader).is_ok()
    }

    /// Whether the command has ended, and so have the processes that it left, or their time is up.
    pub fn is_over(&self) -> bool {
        (self.ended).is_some_and(|(_, when)| !self.has_processes() || when.elapsed() >= GRACE)
    }

    /// Kills its processes, and tells whether it had any.
    pub fn kill(&self) -> bool {
        process::kill_process_group(self.leader, Signal::KILL).is_ok()
    }

    /// Ends it, and gathers its findings. A command that has not ended has not failed.
    pub fn finish(self, subject: &Subject, policy: &Policy) -> Result<Outcome> {
        let had_processes = self.kill();
        let (_, mut results) = (self.reader.finish())
            .with_context(|| format!("cannot read the findings in {}", self.journal.display()))?;
        // What is left goes with the run's folder.
        let _ = fs::remove_dir_all(&self.journal);
        if had_processes && self.ended.is_some() {
            let label = subject.label();
            results.warnings.push(format!(
                "processes that outlived {label} were killed, so the rest of what they do was not checked"
            ));
        }
        let status = self.ended.map_or(ExitStatus::default(), |it| it.0);
        let is_explained = |it: &Finding| {
            matches!(it.kind, Kind::ProgramFailure | Kind::Deadlock)
                || policy.standing(it) == Standing::Fails
        };
        if status.success() || results.stats.schedules_cut_short > 0 {
            results
                .findings
                .retain(|it| it.kind != Kind::ProgramFailure);
        } else if results.complete && !results.findings.iter().any(is_explained) {
            results.findings.push(failure(subject, status, self.token));
        }
        for finding in results
            .findings
            .iter_mut()
            .filter(|_| subject.test.is_some())
        {
            finding.test.clone_from(&subject.test);
            finding.tests = Vec::from_iter(subject.test.clone());
        }
        Ok(Outcome {
            token: self.token,
            status,
            results,
            output: self.output,
        })
    }
}

/// The finding for a failure that no process has reported.
fn failure(subject: &Subject, status: ExitStatus, token: Token) -> Finding {
    let cause = match (status.code(), status.signal()) {
        (Some(code), _) => format!("{} exited with status {code}", subject.label()),
        (_, signal) => format!(
            "{} was ended by signal {}",
            subject.label(),
            signal.unwrap_or(0)
        ),
    };
    let problem = Box::new(Problem::ProgramFailure {
        cause,
        event: None,
        other_panics: Vec::new(),
    });
    let schedule = RawSchedule {
        token: Token { digest: 0, ..token }.to_string(),
        ..RawSchedule::default()
    };
    Resolver::new().resolve(&RawFinding {
        clues: Default::default(),
        live: Default::default(),
        problem: Problem::Explored { problem, schedule },
        threads: Vec::new(),
        modules: Vec::new(),
    })
}
