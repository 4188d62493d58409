//! Where findings go: the journal of `racewarden run`, or else the log.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicI32, Ordering};

use racewarden_report::journal::leniency::{self, Accepted};
use racewarden_report::journal::{self, Record};
use racewarden_report::raw::RawFinding;
use racewarden_report::suppress::{Rule, Sieve};
use racewarden_report::{Finding, Identity, Kind, text};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

use super::FINDINGS_STATUS;
use super::log::Log;
use crate::options;
use crate::sys::lock::Mutex;
use crate::sys::{self, modules};

pub(crate) static OUTLET: Mutex<Outlet> = Mutex::new(Outlet {
    owner: 0,
    folder: None,
    file: None,
    log: Log::STANDARD_ERROR,
    sieve: Sieve::new(),
    own_rules: Vec::new(),
    accepted: None,
    identities: BTreeSet::new(),
    printed: Vec::new(),
    concluded: false,
});

/// The process whose status a finding has changed. The child of a `vfork` shares this word.
static FAILED: AtomicI32 = AtomicI32::new(0);

fn pid() -> i32 {
    rustix::process::getpid().as_raw_nonzero().get()
}

pub(super) fn has_failed() -> bool {
    FAILED.load(Ordering::Relaxed) == pid()
}

pub(crate) struct Outlet {
    /// The id of the process.
    owner: i32,
    folder: Option<Vec<u8>>,
    /// The path of this process's journal. It is opened for each record, as programs close
    /// descriptors that are not theirs.
    file: Option<Vec<u8>>,
    pub log: Log,
    /// The process's own suppressions, and those of the command.
    sieve: Sieve,
    pub(super) own_rules: Vec<Rule>,
    /// What else does not fail the command, once that has been needed.
    accepted: Option<Accepted>,
    /// The problems that have counted against this process or its parent.
    identities: BTreeSet<Identity>,
    printed: Vec<Finding>,
    concluded: bool,
}

impl Outlet {
    pub(super) fn start(&mut self, folder: Option<&[u8]>) {
        self.owner = pid();
        self.folder = folder.map(<[u8]>::to_vec);
        self.append(&[]);
    }

    pub(super) fn forked(&mut self) {
        self.owner = pid();
        self.file = None;
        self.printed.clear();
    }

    /// A fault in the options is for whoever started the process to see, so it stays out of a log
    /// file, which would be taken for a finding.
    pub(super) fn follow_options(&mut self, warnings: &[String]) {
        warnings.iter().for_each(|warning| self.warn(warning));
        self.log = Log::at(&options::get().log_path);
        if !options::get().report_bugs {
            self.tell_command("report_bugs=0 is set, so a process reported nothing that it found");
        }
    }

    /// Whether this is not the child of a `vfork`, which borrows its parent's outlet.
    pub(super) fn is_own(&self) -> bool {
        self.owner == pid()
    }

    /// Whether the parent process has a journal beside this one's.
    pub(super) fn has_checked_parent(&self) -> bool {
        let prefix = format!(
            "{}-",
            rustix::process::Pid::as_raw(rustix::process::getppid())
        );
        let journals = self.folder().and_then(|folder| folder.read_dir().ok());
        let mut journals = journals.into_iter().flatten().flatten();
        journals.any(|file| file.file_name().as_bytes().starts_with(prefix.as_bytes()))
    }

    fn folder(&self) -> Option<&Path> {
        Some(OsStr::from_bytes(self.folder.as_ref()?).as_ref())
    }

    pub(super) fn suppress(&mut self, rules: Vec<Rule>) {
        self.sieve.add(rules.clone());
        self.own_rules = rules;
        let line = self.rules_line();
        if !line.is_empty() {
            self.append(&line);
        }
        let of_command = self.folder().map(leniency::rules);
        self.sieve.add(of_command.unwrap_or_default());
    }

    pub(super) fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.sieve.rules()
    }

    /// The journal's record of the suppressions, if there is a journal and there are any.
    fn rules_line(&self) -> Vec<u8> {
        if self.folder.is_none() || self.own_rules.is_empty() {
            return Vec::new();
        }
        let rules = self.own_rules.clone();
        Record::Suppressions { rules }.to_line()
    }

    /// Tells whether the journal has the bytes.
    fn append(&mut self, bytes: &[u8]) -> bool {
        let Some(folder) = self.folder.clone() else {
            return false;
        };
        let outcome = self.try_append(&folder, bytes);
        if let Err(cause) = outcome {
            let folder = String::from_utf8_lossy(&folder);
            let message = format!(
                "cannot write to {folder}: {cause}; this process prints its findings itself, and \
                 exits with {FINDINGS_STATUS} if it has any"
            );
            self.folder = None;
            self.warn(&message);
        }
        outcome.is_ok()
    }

    fn try_append(&mut self, folder: &[u8], bytes: &[u8]) -> Result<(), Errno> {
        let flags = OFlags::WRONLY | OFlags::APPEND | OFlags::CLOEXEC;
        if let Some(path) = &self.file {
            return sys::write_all(fs::open(&path[..], flags, Mode::empty())?, bytes);
        }
        // Process ids repeat, and `exec` keeps one.
        let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
        let name = format!("/{}-{}-{}.jsonl", pid(), now.tv_sec, now.tv_nsec);
        let path = [folder, name.as_bytes()].concat();
        let file = fs::open(
            &path[..],
            flags | OFlags::CREATE | OFlags::EXCL,
            Mode::empty(),
        )?;
        // The process may change its user before it finds anything.
        fs::fchmod(&file, Mode::from_raw_mode(0o666))?;
        self.file = Some(path);
        let started = Record::Started {
            version: journal::VERSION,
            pid: pid() as u32,
            program: String::from_utf8_lossy(&modules::executable()).into_owned(),
        };
        sys::write_all(
            file,
            &[&started.to_line(), &self.rules_line(), bytes].concat(),
        )
    }

    /// Tells whether the journal has the record.
    fn journal(&mut self, record: impl FnOnce() -> Record) -> bool {
        self.folder.is_some() && self.append(&record().to_line())
    }

    /// Writes to the log, unless the command will print the same text on the same stream.
    fn say(&mut self, text: impl FnOnce(bool) -> String) {
        if self.folder.is_none() || self.log != Log::STANDARD_ERROR {
            self.log.write(&text(self.log.has_colour()));
        }
    }

    /// Writes to the log what the command will not print.
    pub(super) fn mention(&mut self, finding: &Finding) {
        self.log
            .write(&options::get().look.render(finding, self.log.has_colour()));
    }

    /// Gives a warning that only `racewarden run` needs.
    pub(super) fn tell_command(&mut self, message: &str) {
        self.journal(|| Record::Warning {
            message: message.to_owned(),
        });
    }

    pub(super) fn warn(&mut self, message: &str) {
        self.tell_command(message);
        self.say(|colour| text::warning(message, colour));
    }

    /// Says that the process stops at the step limit of its schedule.
    pub(super) fn cut_short(&mut self) {
        if !self.journal(|| Record::CutShort) {
            self.warn("the schedule passed its step limit and was cut short");
        }
    }

    /// Tells the journal that the process stops unchecked.
    pub(super) fn give_up(&mut self, message: &str) {
        self.journal(|| Record::GaveUp {
            message: message.to_owned(),
        });
    }

    /// Keeps a finding that has no names yet, in case the process dies while it gets them.
    pub(super) fn raw(&mut self, id: u64, finding: &RawFinding) {
        self.journal(|| Record::Raw {
            id,
            finding: finding.clone(),
        });
    }

    /// Tells whether the finding counts against the process: it is new, and nothing lets it pass.
    pub(super) fn resolved(&mut self, id: u64, finding: &Finding) -> bool {
        self.journal(|| Record::Resolved {
            id,
            finding: finding.clone(),
        });
        let render = |colour| options::get().look.render(finding, colour);
        if finding.kind == Kind::Snapshot {
            self.say(render);
            return false;
        }
        // A deadlock ends the process, which must not happen without a word.
        let passes = self.lets_pass(finding) && finding.kind != Kind::Deadlock;
        if passes || !self.identities.insert(finding.identity()) {
            return false;
        }
        self.say(render);
        // Under the command a process keeps its status, so that a test suite runs to its end.
        let options = options::get();
        if self.folder.is_none() || options.exitcode.is_some() || options.abort_on_error {
            FAILED.store(pid(), Ordering::Relaxed);
        }
        self.printed.retain(|earlier| !earlier.foretold(finding));
        self.printed.push(finding.clone());
        true
    }

    fn lets_pass(&mut self, finding: &Finding) -> bool {
        if self.accepted.is_none() {
            self.accepted = self.folder().map(leniency::accepted);
        }
        let is_accepted = |accepted: &Accepted| self.folder.is_some() && accepted.covers(finding);
        self.accepted.as_ref().is_some_and(is_accepted) || self.sieve.catches(finding, &[])
    }

    pub(super) fn has_findings(&self) -> bool {
        self.is_own() && !self.printed.is_empty() || has_failed()
    }

    /// Whether a finding should change a status that an exiting thread has already decided on.
    pub(super) fn is_overdue(&self) -> bool {
        self.concluded && has_failed() && options::get().exitcode != Some(0)
    }

    /// Prints the summary if this process has findings, and tells whether they change its status.
    pub(super) fn conclude(&mut self) -> bool {
        let options = options::get();
        if options.print_suppressions && self.folder.is_none() && self.is_own() {
            let usage: String = self.sieve.usage().iter().map(text::usage).collect();
            if !usage.is_empty() {
                self.say(|_| usage);
            }
        }
        if options.print_summary && !self.printed.is_empty() && (self.is_own() || has_failed()) {
            let kinds: Vec<_> = self.printed.iter().map(|finding| finding.kind).collect();
            self.say(|colour| text::process_summary(&kinds, colour));
        }
        self.concluded |= self.is_own();
        has_failed()
    }
}
