//! One checked run: start the command, gather and print its findings, write the results file and
//! choose the exit code.

mod explore;
mod options;
mod preload;
mod processes;
mod rerun;
pub mod results_file;
mod signals;
mod timeout;
mod trace_file;
mod variables;
mod workspace;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, ExitStatus, Stdio};

use anyhow::{Context, Result, ensure};
use racewarden_gate::{Policy, Standing, Verdict, repository};
use racewarden_report::journal::printing::Requests;
use racewarden_report::journal::{self, JournalReader};
use racewarden_report::results::{Incomplete, Results};
use racewarden_report::suppress::Rule;
use racewarden_report::{Finding, text};

pub use explore::Subject;
pub use options::{LockOrder, Options};
use processes::Supervisor;
pub use rerun::Cargo;
use rerun::Reruns;
use workspace::Workspace;

use crate::{console, exit, judging};

/// A run in progress.
pub struct Session<'a> {
    options: &'a Options,
    policy: Policy,
    rules: Vec<Rule>,
    supervisor: Supervisor,
    workspace: Workspace,
    reader: JournalReader,
    /// The findings that have been gathered so far.
    shown: Vec<Finding>,
    /// The results of an exploration, whose schedules each have a journal reader of their own.
    explored: Option<Results>,
    warnings: Vec<String>,
    timed_out: bool,
    /// How Cargo runs the tests, if it does.
    cargo: Option<Cargo>,
    /// The absolute path of the first process's recording.
    trace: Option<PathBuf>,
    /// The libraries that the run's programs preload, unless those are left as they are.
    preload: Option<OsString>,
}

impl<'a> Session<'a> {
    /// Conducts a run whose steps are `work`, which returns the checked command's status.
    ///
    /// However `work` ends, the results file is written. `how_to_instrument` is the advice for a
    /// run in which nothing was checked.
    pub fn conduct(
        options: &'a Options,
        how_to_instrument: &str,
        work: impl FnOnce(&mut Self) -> Result<ExitStatus>,
    ) -> Result<ExitCode> {
        if let Some(path) = &options.json {
            results_file::reserve(path)?;
        }
        let (mut results, policy, status) = match Self::start(options) {
            Ok(mut session) => {
                let status = work(&mut session).inspect_err(console::error).ok();
                let policy = session.policy.clone();
                (session.finish(status), policy, status)
            }
            Err(error) => {
                console::error(&error);
                (Results::empty(Incomplete::Failed), Policy::default(), None)
            }
        };
        results.status = status.map(exit::as_shell_reports);
        let verdict = conclude(&mut results, &policy, status.is_some());
        if results.incomplete == Some(Incomplete::NothingChecked) {
            console::print(&format!("help: {how_to_instrument}\n"));
        }
        if let Some(path) = &options.json {
            results_file::write(path, &results)?;
        }
        Ok(exit::of_run(&results, &verdict, status).into())
    }

    fn start(options: &'a Options) -> Result<Self> {
        options.exploration.check()?;
        let supervisor = Supervisor::new();
        let workspace = Workspace::create()?;
        let mut reader = JournalReader::new(workspace.journal());
        let (rules, policy) = (options.judging.rules()?, options.judging.policy()?);
        journal::accepted::publish(workspace.journal(), &rules, &policy.accepted())
            .context("cannot write to the run's temporary folder")?;
        reader.suppress(rules.clone());
        let mut warnings = Vec::new();
        let preload = (!options.no_preload)
            .then(preload::value)
            .and_then(|value| {
                let warn = |error: &_| {
                    warnings.push(format!(
                        "plain programs cannot load instrumented libraries in this run: {error:#}"
                    ))
                };
                value.inspect_err(warn).ok()
            });
        Ok(Self {
            options,
            preload,
            policy,
            rules,
            explored: None,
            supervisor,
            reader,
            workspace,
            shown: Vec::new(),
            warnings,
            timed_out: false,
            cargo: None,
            trace: options
                .trace
                .as_deref()
                .map(trace_file::prepare)
                .transpose()?,
        })
    }

    /// A folder that lasts as long as the run.
    pub fn scratch_folder(&self) -> Result<PathBuf> {
        self.workspace.scratch()
    }

    /// Runs a build step, which must succeed. It gets neither the program's input nor its output.
    pub fn build(&mut self, command: &mut Command) -> Result<()> {
        command.stdin(Stdio::null()).stdout(io::stderr());
        let status = self
            .supervisor
            .run(command, None, || false)
            .with_context(|| cannot_run(command))?
            .context("timed out")?;
        ensure!(!self.supervisor.interrupted(), "interrupted");
        ensure!(
            status.success(),
            "`{}` failed ({status})",
            command.get_program().display()
        );
        Ok(())
    }

    /// Says that the tests are Cargo's, for the commands that run them again.
    pub fn tests_with(&mut self, cargo: Cargo) {
        self.cargo = Some(cargo);
    }

    /// Says that something goes unchecked.
    pub fn warn(&mut self, message: &str) {
        self.warnings.push(message.into());
    }

    /// Gives the processes below `command` their options, and the folder for their findings.
    fn instruct(&self, command: &mut Command, journal: &Path) {
        command.env(journal::DIR_VARIABLE, journal);
        if let Some(libraries) = &self.preload {
            command.env(preload::VARIABLE, libraries);
        }
        if let Some(path) = &self.trace {
            command.env(racewarden_recording::FILE_VARIABLE, path);
        }
        if let Some(value) = self
            .options
            .for_runtime(std::env::var_os(options::RUNTIME_VARIABLE))
        {
            command.env(options::RUNTIME_VARIABLE, value);
        }
    }

    /// Runs a command, and prints the findings of the processes below it as they arrive.
    pub fn check(&mut self, command: &mut Command) -> Result<ExitStatus> {
        if self.options.exploration.is_on() {
            return self.explore(vec![Subject::of(command)]);
        }
        self.instruct(command, self.workspace.journal());
        let _variables = variables::publish(command).context("cannot make a memory file")?;
        let mut requests = Requests::new(self.workspace.journal())
            .context("cannot write to the run's temporary folder")?;
        let (options, signals) = (self.options.for_rerun(), self.supervisor.signals());
        let mut reruns = Reruns::new(options, self.cargo.take(), signals);
        let describer = move |finding: &mut _, process: &_| reruns.describe(finding, process);
        self.reader.describe_with(Box::new(describer));
        let mut named_tests = BTreeSet::new();
        // A poll that fails is made up for by a later one, or reported by `finish`.
        let mut print = |reader: &mut JournalReader| {
            let findings = reader.poll().unwrap_or_default();
            show(&findings, &self.policy);
            let is_shown = |it: &Finding| self.policy.standing(it) != Standing::Known;
            let shown = findings.iter().filter(|it| is_shown(it));
            named_tests.extend(shown.flat_map(|it| it.tests.clone()));
            for (test, finding) in reader.further_tests() {
                if is_shown(finding) && named_tests.insert(test.clone()) {
                    console::print(&text::further_test(&test, finding, console::colour()));
                }
            }
            self.shown.extend(findings);
        };
        let mut serve = |reader: &mut JournalReader| requests.serve(|| print(reader));
        let status = self
            .supervisor
            .run(command, self.options.timeout, || serve(&mut self.reader))
            .with_context(|| cannot_run(command))?;
        let mut poll = |reader: &mut JournalReader| _ = serve(reader);
        let status = status.unwrap_or_else(|| {
            self.timed_out = true;
            let silent = timeout::take_snapshots(&self.supervisor, &mut self.reader, &mut poll);
            self.warnings.extend(silent.iter().map(|child| {
                let (name, pid) = (&child.name, child.pid.as_raw_pid());
                format!("`{name}` (process {pid}) did not say where its threads were")
            }));
            self.supervisor.kill_all();
            ExitStatus::from_raw(libc::SIGKILL)
        });
        let stragglers = self.supervisor.await_stragglers(|| poll(&mut self.reader));

        if status.signal().is_some() && !self.supervisor.interrupted() && !self.timed_out {
            let program = command.get_program().display();
            self.warnings
                .push(format!("`{program}` was ended by {status}"));
        }
        self.warnings.extend(stragglers.iter().map(|child| {
            format!(
                "`{}` (process {}) outlived the command; what it and its children find from now \
                 on is not in these results",
                child.name,
                child.pid.as_raw_pid()
            )
        }));
        Ok(status)
    }

    fn finish(self, status: Option<ExitStatus>) -> Results {
        let explored = self.explored.map(|results| Ok((Vec::new(), results)));
        let mut results = match explored.unwrap_or_else(|| self.reader.finish()) {
            Ok((late, results)) => {
                show(&late, &self.policy);
                results
            }
            Err(error) => {
                let folder = self.workspace.journal().display();
                let mut results = Results::empty(Incomplete::Failed);
                results.findings = self.shown;
                results
                    .warnings
                    .push(format!("cannot read the findings in {folder}: {error}"));
                results
            }
        };
        results.warnings.extend(self.warnings);
        results
            .stats
            .modules
            .iter_mut()
            .for_each(|module| module.count_files());
        if self.timed_out {
            results.mark_incomplete(Incomplete::TimedOut);
        } else if results.stats.damaged_records > 0 {
            results.mark_incomplete(Incomplete::Failed);
        } else if self.supervisor.interrupted() {
            results.mark_incomplete(Incomplete::Interrupted);
        } else if status.is_none() {
            results.mark_incomplete(Incomplete::Failed);
        }
        results
    }
}

/// Judges the results, and prints what follows the findings. That includes a summary if anything
/// `has_run`.
pub fn conclude(results: &mut Results, policy: &Policy, has_run: bool) -> Verdict {
    results.root = repository::root().map(|root| root.to_string_lossy().into_owned());
    let verdict = policy.verdict(&results.findings);

    let colour = console::colour();
    console::print(&text::closing(results, colour));
    console::print(&judging::outdated_baseline(&verdict, colour));
    if verdict.hides_deadlock {
        console::print(&text::warning(judging::HIDDEN_DEADLOCK, colour));
    }
    if has_run {
        let shown = (results.findings.iter()).filter(|it| policy.standing(it) != Standing::Known);
        console::print(&text::test_list(shown, colour));
        console::print(&text::summary(results, colour));
        if policy.baseline.is_some() || verdict.tolerated > 0 {
            console::print(&format!(
                "racewarden: {}\n",
                judging::counts(policy, &verdict)
            ));
        }
    }
    verdict
}

/// Prints the findings that are not known.
pub fn show(findings: &[Finding], policy: &Policy) {
    for finding in findings
        .iter()
        .filter(|it| policy.standing(it) != Standing::Known)
    {
        console::finding(finding);
    }
}

fn cannot_run(command: &Command) -> String {
    format!("cannot run `{}`", command.get_program().display())
}
