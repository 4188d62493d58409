//! Reads the journals of all the processes of a run, and merges their findings.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io;
use std::path::PathBuf;

use super::tail::Tail;
use super::{Record, VERSION};
use crate::raw::RawFinding;
use crate::results::{Incomplete, Results, Stats};
use crate::suppress::{Rule, RuleId, Sieve};
use crate::{Finding, Identity, Kind, Resolver};

/// One poll looks at the new files, at this many of those that grew last, and at this many of the
/// rest in turn. Most files of a long run belong to processes that have ended.
const FILES_PER_POLL: usize = 256;

/// The reading side of the journal.
pub struct Gatherer {
    folder: PathBuf,
    names: BTreeSet<OsString>,
    journals: Vec<Journal>,
    polls: u64,
    merged: Merged,
}

/// One process's file.
struct Journal {
    path: PathBuf,
    tail: Tail,
    process: Process,
    /// The last polls that looked at the file and that found it grown; 0 for none.
    looked_at: u64,
    grew_at: u64,
    /// Why the last look failed. It is tried again, and reported if it fails to the end.
    error: Option<io::Error>,
}

/// What a file has said so far.
#[derive(Default)]
struct Process {
    /// What warnings call it.
    label: String,
    pid: u32,
    /// Its own suppressions.
    rules: Vec<RuleId>,
    /// The raw findings that await their follow-up.
    pending: BTreeMap<u64, RawFinding>,
    /// The indices of the merged findings whose count includes this process.
    reported: BTreeSet<usize>,
    /// Its lock-order inversions, with its own addresses, which a deadlock may yet withdraw.
    inversions: Vec<(usize, Finding)>,
}

/// What all the files have said so far.
#[derive(Default)]
struct Merged {
    findings: Vec<Finding>,
    by_identity: BTreeMap<Identity, usize>,
    /// The indices of the findings that have been handed out, and of those that may be next.
    delivered: BTreeSet<usize>,
    fresh: Vec<usize>,
    snapshots: Vec<Finding>,
    /// The processes that have sent a snapshot.
    pictured: BTreeSet<u32>,
    programs: BTreeSet<String>,
    sieve: Sieve,
    incomplete: Option<Incomplete>,
    /// Processes that ended, or became another program, with raw findings still pending.
    cut_short: Vec<Process>,
    warnings: Vec<String>,
    warned: BTreeSet<String>,
    stats: Stats,
}

impl Gatherer {
    /// A gatherer of the files in `folder`.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self {
            folder: folder.into(),
            names: BTreeSet::new(),
            journals: Vec::new(),
            polls: 0,
            merged: Merged::default(),
        }
    }

    /// Adds suppressions for the findings of every process.
    pub fn suppress(&mut self, rules: Vec<Rule>) {
        self.merged.sieve.add(rules);
    }

    /// The findings whose identity no earlier poll gave. Among many hundreds of files, one that
    /// has long been quiet may take a few polls to be heard.
    pub fn poll(&mut self) -> io::Result<Vec<Finding>> {
        self.discover()?;
        let journals = &mut self.journals;
        journals.sort_by_key(|journal| (journal.looked_at != 0, Reverse(journal.grew_at)));
        let new = journals.partition_point(|journal| journal.looked_at == 0);
        let lively = journals.len().min(new + FILES_PER_POLL);
        let (lively, quiet) = journals.split_at_mut(lively);
        quiet.sort_by_key(|journal| journal.looked_at);
        for journal in lively
            .iter_mut()
            .chain(quiet.iter_mut().take(FILES_PER_POLL))
        {
            journal.read(self.polls, &mut self.merged);
        }
        Ok(self.merged.undelivered())
    }

    /// Reads everything that is left, once the processes have ended. Gives the findings that no
    /// poll gave, and the results of the whole run with their final counts.
    pub fn finish(mut self) -> io::Result<(Vec<Finding>, Results)> {
        self.discover()?;
        let mut merged = self.merged;
        for mut journal in self.journals {
            journal.read(self.polls, &mut merged);
            journal.close(&mut merged);
        }
        let mut resolver = Resolver::new();
        for mut process in std::mem::take(&mut merged.cut_short) {
            for raw in std::mem::take(&mut process.pending).values() {
                merged.add(resolver.resolve(raw), &mut process);
            }
        }
        let late = merged.undelivered();
        merged.findings.retain(|finding| finding.count > 0);
        let mut results = Results::new(merged.findings, merged.warnings, merged.stats);
        results.snapshots = merged.snapshots;
        results.suppressions = merged.sieve.usage();
        results.stats.suppressed = merged.sieve.caught();
        if let Some(reason) = merged.incomplete {
            results.mark_incomplete(reason);
        }
        Ok((late, results))
    }

    /// The executables of the processes that have started.
    pub fn programs(&self) -> impl Iterator<Item = &str> {
        self.merged.programs.iter().map(String::as_str)
    }

    /// Whether a poll has read a snapshot of this process.
    pub fn has_snapshot(&self, pid: u32) -> bool {
        self.merged.pictured.contains(&pid)
    }

    /// Begins a poll by listing the files that have appeared.
    fn discover(&mut self) -> io::Result<()> {
        self.polls += 1;
        let mut new = Vec::new();
        for entry in self.folder.read_dir()? {
            let name = entry?.file_name();
            if !self.names.contains(&name) {
                new.push(name);
            }
        }
        new.sort();
        for name in new {
            self.journals.push(Journal {
                path: self.folder.join(&name),
                tail: Tail::default(),
                process: Process {
                    label: format!("journal `{}`", name.display()),
                    ..Process::default()
                },
                looked_at: 0,
                grew_at: 0,
                error: None,
            });
            self.names.insert(name);
        }
        Ok(())
    }
}

impl Journal {
    fn read(&mut self, poll: u64, merged: &mut Merged) {
        let on_line = |line: &[u8]| self.process.take_line(line, merged);
        let outcome = self.tail.read(&self.path, on_line);
        if self.looked_at == 0 || matches!(outcome, Ok(true)) {
            self.grew_at = poll;
        }
        self.looked_at = poll;
        self.error = outcome.err();
    }

    fn close(mut self, merged: &mut Merged) {
        if let Some(line) = self.tail.unfinished_line() {
            self.process.take_line(line, merged);
        }
        if let Some(error) = &self.error {
            merged.damage(&self.process.label, error);
        }
        self.process.end(merged);
    }
}

impl Process {
    fn take_line(&mut self, line: &[u8], merged: &mut Merged) {
        match serde_json::from_slice(line) {
            Ok(record) => self.take(record, merged),
            Err(error) => merged.damage(&self.label, &error.into()),
        }
    }

    fn take(&mut self, record: Record, merged: &mut Merged) {
        match record {
            Record::Started {
                version,
                pid,
                program,
            } => {
                self.end(merged);
                self.label = format!("`{program}` (process {pid})");
                self.pid = pid;
                merged.programs.insert(program.clone());
                merged.stats.processes += 1;
                if version != VERSION {
                    merged.warn(format!(
                        "`{program}` was built with another version of Racewarden, so its \
                         findings may be unreadable; rebuild it"
                    ));
                }
            }
            Record::Raw { id, finding } => {
                if let Some(displaced) = self.pending.insert(id, finding) {
                    merged.cut_short.push(Process {
                        pending: BTreeMap::from([(id, displaced)]),
                        rules: self.rules.clone(),
                        ..Process::default()
                    });
                }
            }
            Record::Resolved { id, finding } => {
                self.pending.remove(&id);
                merged.add(finding, self);
            }
            Record::Suppressions { rules } => self.rules = merged.sieve.enrol(rules),
            Record::GaveUp { message } => {
                merged.incomplete = Some(Incomplete::Failed);
                merged.warn(format!("a process was stopped: {message}"));
            }
            Record::CutShort => merged.stats.schedules_cut_short = 1,
            Record::Warning { message } => merged.warn(message),
        }
    }

    fn end(&mut self, merged: &mut Merged) {
        let ended = std::mem::take(self);
        if !ended.pending.is_empty() {
            merged.cut_short.push(ended);
        }
    }
}

impl Merged {
    /// Adds a finding of `process`, which counts once.
    fn add(&mut self, mut finding: Finding, process: &mut Process) {
        if finding.kind == Kind::Snapshot {
            finding.message += &format!(", in {}", process.label);
            self.pictured.insert(process.pid);
            return self.snapshots.push(finding);
        }
        if finding.cycle {
            self.withdraw_inversions(&finding, process);
        }
        if self.sieve.catches(&finding, &process.rules) {
            if finding.kind == Kind::Deadlock {
                self.incomplete.get_or_insert(Incomplete::Deadlocked);
            }
            return;
        }
        let next = self.findings.len();
        let index = *self.by_identity.entry(finding.identity()).or_insert(next);
        if process.reported.insert(index) {
            self.fresh.push(index);
            if finding.kind == Kind::LockOrderInversion {
                process.inversions.push((index, finding.clone()));
            }
            match self.findings.get_mut(index) {
                Some(first) => first.count = first.count.saturating_add(finding.count),
                None => self.findings.push(finding),
            }
        }
    }

    /// A cycle that has deadlocked is one problem, and no inversion as well.
    fn withdraw_inversions(&mut self, deadlock: &Finding, process: &mut Process) {
        let foretold = |(_, inversion): &mut (usize, Finding)| inversion.foretold(deadlock);
        for (index, inversion) in process.inversions.extract_if(.., foretold) {
            let count = &mut self.findings[index].count;
            *count = count.saturating_sub(inversion.count);
        }
    }

    fn undelivered(&mut self) -> Vec<Finding> {
        let fresh = self
            .fresh
            .drain(..)
            .map(|index| (index, &self.findings[index]));
        fresh
            .filter(|(index, finding)| finding.count > 0 && self.delivered.insert(*index))
            .map(|(_, finding)| finding.clone())
            .collect()
    }

    fn warn(&mut self, message: String) {
        if self.warned.insert(message.clone()) {
            self.warnings.push(message);
        }
    }

    fn damage(&mut self, source: &str, cause: &io::Error) {
        self.stats.damaged_records += 1;
        self.warn(format!(
            "a record of {source} is damaged, so a finding may be missing: {cause}"
        ));
    }
}
