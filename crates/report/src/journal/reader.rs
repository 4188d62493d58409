//! Reads the journals of all the processes of a run, and merges their findings.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use super::record::{Record, VERSION, no_such_library};
use super::tail::Tail;
use crate::collector::Collector;
use crate::filter::{Disposition, FindingFilter};
use crate::raw::{RawFinding, RawProcess};
use crate::results::{CheckedModule, Incomplete, Results, Stats};
use crate::suppress::Rule;
use crate::{Finding, Resolver};

/// One poll looks at the new files, at this many of those that grew last, and at this many of the
/// rest in turn. Most files of a long run belong to processes that have ended.
const FILES_PER_POLL: usize = 256;

/// Adds to a finding what only the command can tell from its process.
type Describer = Box<dyn FnMut(&mut Finding, &RawProcess) + Send + Sync>;

/// The reading side of the journal.
pub struct JournalReader {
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

/// What has been read so far of the process that writes a file.
#[derive(Default)]
struct Process {
    /// What warnings call it.
    label: String,
    program: String,
    pid: u32,
    /// The raw findings that have no [`Record::Resolved`] yet, by id.
    pending: BTreeMap<u64, RawFinding>,
    /// Raw findings that will never have one, because their id was used again.
    displaced: Vec<RawFinding>,
    filter: FindingFilter,
}

/// What has been read so far from all the files.
#[derive(Default)]
struct Merged {
    collector: Collector,
    describer: Option<Describer>,
    snapshots: Vec<Finding>,
    /// The processes that have sent a snapshot.
    with_snapshot: BTreeSet<u32>,
    programs: BTreeSet<String>,
    /// The instrumented modules.
    modules: BTreeSet<String>,
    /// The programs that have had any, or are too old to say.
    checked_programs: BTreeSet<String>,
    /// The names of `--sync-library`, and whether any process has loaded each.
    named_libraries: BTreeMap<String, bool>,
    /// Processes that ended, or became another program, with raw findings still pending.
    unresolved: Vec<Process>,
    stats: Stats,
}

impl JournalReader {
    /// A reader of the files in `folder`.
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
        self.merged.collector.suppressions.add(rules);
    }

    /// Has `describer` complete each finding that is not suppressed, before it is merged.
    #[doc(hidden)]
    pub fn describe_with(&mut self, describer: Describer) {
        self.merged.describer = Some(describer);
    }

    /// The tests that have run into a finding since a poll gave that, and that no earlier call gave.
    #[doc(hidden)]
    pub fn further_tests(&mut self) -> Vec<(String, &Finding)> {
        self.merged.collector.take_further_tests()
    }

    /// The findings whose identity no earlier poll gave. Among many hundreds of files, one that
    /// has long been quiet may take a few polls to be read again.
    pub fn poll(&mut self) -> io::Result<Vec<Finding>> {
        self.discover()?;
        let journals = &mut self.journals;
        journals.sort_by_key(|journal| (journal.looked_at != 0, Reverse(journal.grew_at)));
        let new = journals.partition_point(|journal| journal.looked_at == 0);
        let active = journals.len().min(new + FILES_PER_POLL);
        let (active, quiet) = journals.split_at_mut(active);
        quiet.sort_by_key(|journal| journal.looked_at);
        for journal in active
            .iter_mut()
            .chain(quiet.iter_mut().take(FILES_PER_POLL))
        {
            journal.read(self.polls, &mut self.merged);
        }
        Ok(self.merged.collector.take_new())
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
        for mut process in std::mem::take(&mut merged.unresolved) {
            let displaced = std::mem::take(&mut process.displaced).into_iter();
            for raw in displaced.chain(std::mem::take(&mut process.pending).into_values()) {
                merged.add(resolver.resolve(&raw), raw.live.process, &mut process);
            }
        }
        merged.account(&self.folder);
        let late = merged.collector.take_new();
        let mut results = merged.collector.into_results(merged.stats);
        results.snapshots = merged.snapshots;
        Ok((late, results))
    }

    /// The executables of the processes that have started.
    pub fn programs(&self) -> impl Iterator<Item = &str> {
        self.merged.programs.iter().map(String::as_str)
    }

    /// Whether a poll has read a snapshot of this process.
    pub fn has_snapshot(&self, pid: u32) -> bool {
        self.merged.with_snapshot.contains(&pid)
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
                lists_modules,
            } => {
                self.end(merged);
                self.label = format!("`{program}` (process {pid})");
                self.pid = pid;
                merged.programs.insert(program.clone());
                merged.stats.processes += 1;
                self.program = program.clone();
                if !lists_modules {
                    merged.checked_programs.insert(program.clone());
                }
                if version != VERSION {
                    merged.collector.warn(format!(
                        "`{program}` was built with another version of Racewarden, so its \
                         findings may be unreadable; rebuild it"
                    ));
                }
            }
            Record::Instrumented { module } => {
                merged.modules.insert(module);
                merged.checked_programs.insert(self.program.clone());
            }
            Record::NamedLibrary { name, is_loaded } => {
                *merged.named_libraries.entry(name).or_default() |= is_loaded;
            }
            Record::Raw { id, finding } => {
                self.displaced.extend(self.pending.insert(id, finding));
            }
            Record::Resolved { id, finding } => {
                let raw = self.pending.remove(&id);
                merged.add(finding, raw.and_then(|raw| raw.live.process), self);
            }
            Record::Suppressions { rules } => self
                .filter
                .add_rules(rules, &mut merged.collector.suppressions),
            Record::GaveUp { message } => {
                merged.collector.mark_incomplete(Incomplete::Failed);
                merged
                    .collector
                    .warn(format!("a process was stopped: {message}"));
            }
            Record::CutShort => merged.stats.schedules_cut_short = 1,
            Record::Warning { message } => merged.collector.warn(message),
        }
    }

    fn end(&mut self, merged: &mut Merged) {
        let ended = std::mem::take(self);
        if !ended.pending.is_empty() || !ended.displaced.is_empty() {
            merged.unresolved.push(ended);
        }
    }
}

impl Merged {
    fn add(&mut self, mut finding: Finding, origin: Option<RawProcess>, process: &mut Process) {
        let disposition = self.collector.check(&finding, &mut process.filter);
        if let (Disposition::New | Disposition::Repeat, Some(describe), Some(origin)) =
            (disposition, &mut self.describer, origin)
        {
            describe(&mut finding, &origin);
        }
        match disposition {
            Disposition::New => self.collector.add(finding),
            Disposition::Repeat => self.collector.add_repeats_tests(&finding),
            Disposition::Snapshot => {
                finding.message += &format!(", in {}", process.label);
                self.with_snapshot.insert(process.pid);
                self.snapshots.push(finding);
            }
            Disposition::Suppressed | Disposition::SuppressedDeadlock => {}
        }
    }

    /// Says what the processes could not check or could not tell, once all has been read.
    fn account(&mut self, folder: &Path) {
        if self.checked_programs.is_empty() && !self.programs.is_empty() {
            self.collector.mark_incomplete(Incomplete::NothingChecked);
        }
        for program in self.programs.difference(&self.checked_programs) {
            self.collector.warn(format!(
                "`{program}` is linked with Racewarden, but none of its code was compiled with it; \
             delete the objects of any earlier build, and build again"
            ));
        }
        for (name, _) in self.named_libraries.iter().filter(|it| !it.1) {
            self.collector.warn(no_such_library(name));
        }
        if let Some((pid, cause)) = super::lost::read(folder) {
            self.collector.mark_incomplete(Incomplete::Failed);
            self.collector.warn(format!(
            "process {pid} could not write a finding to the run's journal, so that is missing from \
             these results: {cause}"
        ));
        }
        self.stats.modules = std::mem::take(&mut self.modules)
            .into_iter()
            .map(CheckedModule::new)
            .collect();
    }

    fn damage(&mut self, source: &str, cause: &io::Error) {
        self.stats.damaged_records += 1;
        self.collector.warn(format!(
            "a record of {source} is damaged, so a finding may be missing: {cause}"
        ));
    }
}
