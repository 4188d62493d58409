//! Where findings go: the journal of `racewarden run`, or else standard error.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicI32, Ordering};

use racewarden_report::journal::{self, Record};
use racewarden_report::raw::RawFinding;
use racewarden_report::suppress::{Rule, Sieve};
use racewarden_report::{Finding, Identity, Kind, text};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

use super::FINDINGS_STATUS;
use crate::sys::lock::Mutex;
use crate::sys::{self, modules};

pub(crate) static OUTLET: Mutex<Outlet> = Mutex::new(Outlet {
    owner: 0,
    folder: None,
    file: None,
    sieve: Sieve::new(),
    prints_usage: false,
    identities: BTreeSet::new(),
    printed: Vec::new(),
    concluded: false,
});

/// The process that has printed a finding. The child of a `vfork` shares this word.
static PRINTER: AtomicI32 = AtomicI32::new(0);

fn pid() -> i32 {
    rustix::process::getpid().as_raw_nonzero().get()
}

pub(super) fn has_printed_findings() -> bool {
    PRINTER.load(Ordering::Relaxed) == pid()
}

pub(crate) struct Outlet {
    /// The id of the process.
    owner: i32,
    folder: Option<Vec<u8>>,
    /// The path of this process's journal. It is opened for each record, as programs close
    /// descriptors that are not theirs.
    file: Option<Vec<u8>>,
    sieve: Sieve,
    /// Whether the use of each suppression is listed at the end.
    prints_usage: bool,
    /// The problems that this process or its parent has printed.
    identities: BTreeSet<Identity>,
    printed: Vec<Finding>,
    concluded: bool,
}

fn colour() -> bool {
    text::use_colour(&rustix::stdio::stderr())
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

    pub(super) fn suppress(&mut self, rules: Vec<Rule>, prints_usage: bool) {
        self.sieve.add(rules);
        self.prints_usage = prints_usage;
        let line = self.rules_line();
        if !line.is_empty() {
            self.append(&line);
        }
    }

    /// The journal's record of the suppressions, if there is a journal and there are any.
    fn rules_line(&self) -> Vec<u8> {
        if self.folder.is_none() || self.sieve.rules().next().is_none() {
            return Vec::new();
        }
        let rules = self.sieve.rules().cloned().collect();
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

    pub(super) fn warn(&mut self, message: &str) {
        if !self.journal(|| Record::Warning {
            message: message.to_owned(),
        }) {
            sys::print(&text::warning(message, colour()));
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

    pub(super) fn resolved(&mut self, id: u64, finding: &Finding) {
        if self.journal(|| Record::Resolved {
            id,
            finding: finding.clone(),
        }) {
            return;
        }
        if finding.kind == Kind::Snapshot {
            return sys::print(&text::render(finding, colour()));
        }
        // A deadlock ends the process, which must not happen without a word.
        let is_suppressed = self.sieve.catches(finding, &[]) && finding.kind != Kind::Deadlock;
        if is_suppressed || !self.identities.insert(finding.identity()) {
            return;
        }
        sys::print(&text::render(finding, colour()));
        PRINTER.store(pid(), Ordering::Relaxed);
        self.printed.retain(|earlier| !earlier.foretold(finding));
        self.printed.push(finding.clone());
        if self.concluded {
            // Another thread is exiting, and has decided on the status.
            sys::exit(FINDINGS_STATUS);
        }
    }

    /// Prints the summary if this process has printed findings, and tells whether it has.
    pub(super) fn conclude(&mut self) -> bool {
        if self.prints_usage && self.folder.is_none() && self.owner == pid() {
            sys::print(
                &self
                    .sieve
                    .usage()
                    .iter()
                    .map(text::usage)
                    .collect::<String>(),
            );
        }
        let has_findings = has_printed_findings();
        if has_findings {
            let kinds: Vec<_> = self.printed.iter().map(|finding| finding.kind).collect();
            sys::print(&text::process_summary(&kinds, colour()));
        }
        // After a `vfork` this is the parent's outlet too.
        self.concluded |= self.owner == pid();
        has_findings
    }
}
