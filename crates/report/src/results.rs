//! The results file: everything that one run found, as JSON.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_input::text_file;
use serde::{Deserialize, Serialize};

use crate::Finding;
use crate::suppress::Usage;

/// The version of the format. Fields may be added within a version, but none changes its meaning.
pub const VERSION: u32 = 1;

/// The outcome of a run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Results {
    /// The format's version: [`VERSION`].
    pub version: u32,
    /// Whether the run checked something and came to its end. A file that does not say is not.
    #[serde(default)]
    pub complete: bool,
    /// Why the run is not complete.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub incomplete: Option<Incomplete>,
    /// The command's exit status as a shell gives it, if the command ran.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<u8>,
    /// The top folder of the checkout in which the run was made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub root: Option<String>,
    /// Each problem that is not suppressed, once, in the order they were gathered.
    pub findings: Vec<Finding>,
    /// Where the threads of each process were when the time limit stopped the run.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub snapshots: Vec<Finding>,
    /// What could not be checked or was dropped.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The suppressions, and how often each was of use.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub suppressions: Vec<Usage>,
    /// How much was checked.
    #[serde(default)]
    pub stats: Stats,
}

/// Why a run's findings may not be all there are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Incomplete {
    /// No instrumented process ran.
    NothingChecked,
    /// The time limit stopped the run.
    TimedOut,
    /// A signal to `racewarden` stopped the run.
    Interrupted,
    /// A deadlock that is suppressed ended a process.
    Deadlocked,
    /// Every schedule of a program or a test reached the step limit.
    CutShort,
    /// A trace ends before its process did.
    Truncated,
    /// A trace has more findings than are kept.
    TooManyFindings,
    /// The program could not be built or started, or its findings could not be gathered.
    Failed,
}

/// How much a run checked.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Stats {
    /// The instrumented processes that started.
    pub processes: u64,
    /// The journal records that could not be read. Each may have been a finding.
    pub damaged_records: u64,
    /// The problems that suppressions hid.
    #[serde(skip_serializing_if = "is_zero")]
    pub suppressed: u64,
    /// The events that were read from traces.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub events: Option<u64>,
    /// The variables of those traces that have a data race, however findings are merged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub racy_variables: Option<u64>,
    /// The schedules that were explored.
    #[serde(skip_serializing_if = "is_zero")]
    pub schedules: u64,
    /// Those of them that reached the step limit.
    #[serde(skip_serializing_if = "is_zero")]
    pub schedules_cut_short: u64,
    /// The executables and libraries with instrumented code, in order of their paths.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub modules: Vec<CheckedModule>,
}

/// How much of an executable or a library was checked.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct CheckedModule {
    /// Its path.
    pub path: String,
    /// How many of its C and C++ files are instrumented, if its symbol table says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instrumented_files: Option<u64>,
    /// The names of those that are not.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub plain_files: Vec<String>,
}

impl CheckedModule {
    /// A module of which only the path is known.
    pub fn new(path: String) -> Self {
        Self {
            path,
            ..Self::default()
        }
    }

    /// Reads from the module's file which of its sources are instrumented.
    pub fn count_files(&mut self) {
        if let Some(sources) = racewarden_symbolize::sources(Path::new(&self.path)) {
            (self.instrumented_files, self.plain_files) =
                (Some(sources.instrumented), sources.plain);
        }
    }
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Stats {
    /// Counts another run in.
    pub fn add(&mut self, other: &Self) {
        self.processes = self.processes.saturating_add(other.processes);
        self.damaged_records = self.damaged_records.saturating_add(other.damaged_records);
        self.suppressed = self.suppressed.saturating_add(other.suppressed);
        let sum =
            |counts: [Option<u64>; 2]| counts.into_iter().flatten().reduce(u64::saturating_add);
        self.events = sum([self.events, other.events]);
        self.racy_variables = sum([self.racy_variables, other.racy_variables]);
        self.schedules = self.schedules.saturating_add(other.schedules);
        self.schedules_cut_short =
            (self.schedules_cut_short).saturating_add(other.schedules_cut_short);
        self.modules.extend_from_slice(&other.modules);
        self.modules
            .sort_by(|first, second| first.path.cmp(&second.path));
        self.modules
            .dedup_by(|later, first| later.path == first.path);
    }
}

impl Results {
    /// The results of a run that came to its end: complete, unless no process was checked.
    pub fn new(findings: Vec<Finding>, warnings: Vec<String>, stats: Stats) -> Self {
        let incomplete = (stats.processes == 0).then_some(Incomplete::NothingChecked);
        Self {
            version: VERSION,
            complete: incomplete.is_none(),
            incomplete,
            status: None,
            root: None,
            findings,
            snapshots: Vec::new(),
            warnings,
            suppressions: Vec::new(),
            stats,
        }
    }

    /// The results of a run that gathered nothing, for this reason.
    pub fn empty(reason: Incomplete) -> Self {
        let mut results = Self::new(Vec::new(), Vec::new(), Stats::default());
        results.mark_incomplete(reason);
        results
    }

    /// Records that the run was cut short.
    pub fn mark_incomplete(&mut self, reason: Incomplete) {
        self.complete = false;
        self.incomplete = Some(reason);
    }

    /// Reads a results file of this version.
    pub fn read(path: &Path) -> io::Result<Self> {
        #[derive(Deserialize)]
        struct Header {
            version: u32,
        }
        let invalid = |cause: String| io::Error::new(io::ErrorKind::InvalidData, cause);
        let json = text_file::read(path)?;
        let parsed = serde_json::from_str::<Self>(&json);
        let version = match &parsed {
            Ok(results) => Ok(results.version),
            Err(_) => serde_json::from_str(&json).map(|header: Header| header.version),
        };
        if let Some(other) = version.ok().filter(|&version| version != VERSION) {
            return Err(invalid(format!(
                "it is of version {other}, where {VERSION} is understood"
            )));
        }
        parsed.map_err(|error| {
            invalid(match error.is_eof() {
                true if json.trim().is_empty() => "it is empty".into(),
                true => format!("it is truncated: {error}"),
                false => format!("it is damaged, or no results file: {error}"),
            })
        })
    }

    /// Writes the file so that a reader sees the old contents or all of the new. A symbolic link,
    /// pipe or device, such as `/dev/stdout`, is written through instead of being replaced.
    pub fn write(&self, path: &Path) -> io::Result<()> {
        static WRITES: AtomicU64 = AtomicU64::new(0);
        let mut json = serde_json::to_vec_pretty(self)?;
        json.push(b'\n');
        if path.symlink_metadata().is_ok_and(|file| !file.is_file()) {
            return fs::write(path, json);
        }
        let serial = WRITES.fetch_add(1, Ordering::Relaxed);
        let (draft, mut file) = create_draft(path, serial)?;
        let written = file
            .write_all(&json)
            .and_then(|()| fs::rename(&draft, path));
        if written.is_err() {
            // The first error is the one to report.
            let _ = fs::remove_file(&draft);
        }
        written
    }
}

/// A new file beside `path`. Containers that share a folder can have equal process ids.
fn create_draft(path: &Path, serial: u64) -> io::Result<(std::path::PathBuf, File)> {
    let mut attempt = 0u64;
    loop {
        let name = format!(".racewarden-{}-{serial}-{attempt}.tmp", std::process::id());
        let draft = path.with_file_name(name);
        match File::create_new(&draft) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => attempt += 1,
            created => return Ok((draft, created?)),
        }
    }
}

impl fmt::Display for Incomplete {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::NothingChecked => "no instrumented process ran",
            Self::TimedOut => "the run timed out",
            Self::Interrupted => "the run was interrupted",
            Self::Deadlocked => "a suppressed deadlock ended a process",
            Self::CutShort => "every schedule of a program or test was cut short",
            Self::Truncated => "a trace is truncated",
            Self::TooManyFindings => "there are more findings than are listed",
            Self::Failed => "the run failed",
        })
    }
}
