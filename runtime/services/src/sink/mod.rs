//! Where findings go: the journal of `racewarden run`, or else the log.

mod log;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicI32, AtomicU64, Ordering};
use std::sync::{LazyLock, OnceLock};

use racewarden_input::escape::escape;
use racewarden_report::Finding;
use racewarden_report::filter::{Disposition, Filtered, FindingFilter};
use racewarden_report::journal::accepted::{self, Accepted};
use racewarden_report::journal::{self, Record, lost, printing};
use racewarden_report::raw::RawFinding;
use racewarden_report::suppress::{Rule, Suppressions};
use racewarden_report::text::{self, Look};
use racewarden_sys::lock::Mutex;
use racewarden_sys::os::{self, process_id as pid};
use racewarden_sys::{modules, options, rank};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

pub use log::Log;

/// The exit status of a program that runs by itself and has findings.
pub(crate) const FINDINGS_STATUS: i32 = 66;

pub static SINK: Mutex<ReportSink, { rank::REPORT_SINK }> = Mutex::new(ReportSink {
    owner: 0,
    folder: None,
    file: None,
    lost: None,
    failure: None,
    log: Log::STANDARD_ERROR,
    suppressions: Suppressions::new(),
    own_rules: Vec::new(),
    accepted: None,
    filter: FindingFilter::new(),
    printed: Vec::new(),
    command_answers: true,
    awaited_test: None,
    concluded: false,
});

static LOOK: OnceLock<Look> = OnceLock::new();

/// How the options want text to look.
pub fn look() -> &'static Look {
    static DEFAULT: LazyLock<Look> = LazyLock::new(Look::default);
    LOOK.get().unwrap_or_else(|| &DEFAULT)
}

/// Sends findings to a journal in `folder`, or to standard error.
pub fn start(folder: Option<&[u8]>) {
    racewarden_sys::fatal::register(|message| {
        _ = SINK.try_lock().map(|mut sink| sink.give_up(message))
    });
    SINK.lock().start(folder);
}

/// Writes what the program has asked for to where the report goes. The caller is in the runtime.
pub fn print(text: &str) {
    SINK.lock().log.write(text);
}

/// Ends a process that cannot be checked any further. `message` may have the program's text in it.
#[cold]
pub fn fatal(message: &str) -> ! {
    racewarden_sys::fatal::fatal(&escape(message))
}

/// The process whose status a finding has changed. The child of a `vfork` shares this word.
static FAILED: AtomicI32 = AtomicI32::new(0);

pub(crate) fn has_failed() -> bool {
    FAILED.load(Ordering::Relaxed) == pid()
}

pub struct ReportSink {
    /// The id of the process.
    owner: i32,
    folder: Option<Vec<u8>>,
    /// The path of this process's journal. It is opened for each record, as programs close
    /// descriptors that are not theirs.
    file: Option<Vec<u8>>,
    /// The word that tells the command of a finding that is not in the journal, and why writing that failed.
    lost: Option<&'static AtomicU64>,
    failure: Option<Errno>,
    pub log: Log,
    /// The process's own suppressions, and those of the command.
    suppressions: Suppressions,
    pub(crate) own_rules: Vec<Rule>,
    /// What else does not fail the command, once that has been needed.
    accepted: Option<Accepted>,
    /// It knows the problems that have counted against this process or its parent.
    filter: FindingFilter,
    printed: Vec<Finding>,
    /// Whether waiting for the command to print has never failed, and the last test that waited.
    command_answers: bool,
    awaited_test: Option<String>,
    concluded: bool,
}

impl ReportSink {
    pub(crate) fn start(&mut self, folder: Option<&[u8]>) {
        self.owner = pid();
        self.folder = folder.map(<[u8]>::to_vec);
        self.lost = self.folder().and_then(map_lost_word);
        self.append(&[]);
    }

    pub fn forked(&mut self) {
        self.owner = pid();
        self.file = None;
        self.printed.clear();
    }

    /// A fault in the options is for whoever started the process to see, so it stays out of a log
    /// file, which would be taken for a finding.
    pub fn follow_options(&mut self, look: Look, warnings: &[String]) {
        LOOK.get_or_init(|| look);
        warnings.iter().for_each(|warning| self.warn(warning));
        self.log = Log::at(&options::get().log_path);
        if !options::get().report_bugs {
            self.tell_command("report_bugs=0 is set, so a process reported nothing that it found");
        }
    }

    /// Whether this is not the child of a `vfork`, which borrows its parent's sink.
    pub(crate) fn is_own(&self) -> bool {
        self.owner == pid()
    }

    /// Whether the parent process has a journal beside this one's.
    pub(crate) fn has_checked_parent(&self) -> bool {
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

    pub(crate) fn suppress(&mut self, rules: Vec<Rule>) {
        self.suppressions.add(rules.clone());
        self.own_rules = rules;
        let line = self.rules_line();
        if !line.is_empty() {
            self.append(&line);
        }
        let of_command = self.folder().map(accepted::read_rules);
        self.suppressions.add(of_command.unwrap_or_default());
    }

    pub(crate) fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.suppressions.rules()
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
            (self.folder, self.failure) = (None, Some(cause));
            self.warn(&message);
        }
        outcome.is_ok()
    }

    fn try_append(&mut self, folder: &[u8], bytes: &[u8]) -> Result<(), Errno> {
        let flags = OFlags::WRONLY | OFlags::APPEND | OFlags::CLOEXEC;
        if let Some(path) = &self.file {
            return append_within_limit(fs::open(&path[..], flags, Mode::empty())?, bytes);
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
            lists_modules: true,
        };
        append_within_limit(
            file,
            &[&started.to_line(), &self.rules_line(), bytes].concat(),
        )
    }

    /// Tells whether the journal has the record.
    fn journal(&mut self, record: impl FnOnce() -> Record) -> bool {
        self.folder.is_some() && self.append(&record().to_line())
    }

    /// Journals a record without which the run must not pass, and tells whether the journal has it.
    fn journal_or_mark_lost(&mut self, record: impl FnOnce() -> Record) -> bool {
        let is_written = self.journal(record);
        if let (false, Some(word), Some(cause)) = (is_written, self.lost, self.failure) {
            word.store(
                lost::encode(pid() as u32, cause.raw_os_error()),
                Ordering::Relaxed,
            );
        }
        is_written
    }

    /// Whether there is a command to tell things to.
    pub(crate) fn has_journal(&self) -> bool {
        self.folder.is_some()
    }

    /// Tells the command of a module with instrumented code.
    pub(crate) fn instrumented(&mut self, path: &[u8]) {
        self.journal(|| Record::Instrumented {
            module: String::from_utf8_lossy(path).into_owned(),
        });
    }

    /// Tells the command of a name of `--sync-library`'s, or that a library has fitted it.
    pub(crate) fn named_library(&mut self, name: &str, is_loaded: bool) {
        self.journal(|| Record::NamedLibrary {
            name: name.into(),
            is_loaded,
        });
    }

    /// Writes to the log, unless the command will print the same text on the same stream.
    fn say(&mut self, text: impl FnOnce(bool) -> String) {
        if self.folder.is_none() || self.log != Log::STANDARD_ERROR {
            self.log.write(&text(self.log.has_colour()));
        }
    }

    /// Writes to the log what the command will not print.
    pub(crate) fn mention(&mut self, finding: &Finding) {
        self.log
            .write(&look().render(finding, self.log.has_colour()));
    }

    /// Gives a warning that only `racewarden run` needs.
    pub(crate) fn tell_command(&mut self, message: &str) {
        self.journal(|| Record::Warning {
            message: message.to_owned(),
        });
    }

    pub(crate) fn warn(&mut self, message: &str) {
        self.tell_command(message);
        self.say(|colour| text::warning(message, colour));
    }

    /// Says that the process stops at the step limit of its schedule.
    pub(crate) fn cut_short(&mut self) {
        if !self.journal_or_mark_lost(|| Record::CutShort) {
            self.warn("the schedule passed its step limit and was cut short");
        }
    }

    /// Tells the journal that the process stops unchecked.
    pub(crate) fn give_up(&mut self, message: &str) {
        self.journal_or_mark_lost(|| Record::GaveUp {
            message: message.to_owned(),
        });
    }

    /// Keeps a finding that has no names yet, in case the process dies while it gets them.
    pub(crate) fn raw(&mut self, id: u64, finding: &RawFinding) {
        self.journal_or_mark_lost(|| Record::Raw {
            id,
            finding: finding.clone(),
        });
    }

    /// Tells whether the finding counts against the process: it is new, and nothing lets it pass.
    pub(crate) fn resolved(&mut self, id: u64, finding: &Finding, is_in_test: bool) -> bool {
        self.journal(|| Record::Resolved {
            id,
            finding: finding.clone(),
        });
        let render = |colour| look().render(finding, colour);
        let Filtered {
            disposition,
            withdrawn,
        } = self.filter.check(finding, &mut self.suppressions);
        self.printed.retain(|earlier| !withdrawn.contains(earlier));
        if disposition == Disposition::Snapshot {
            self.say(render);
        }
        let fails = self.fails_process(finding, disposition);
        // The command prints a line for each further test that runs into a finding.
        let is_further_test = disposition == Disposition::Repeat
            && finding.test != self.awaited_test
            && self.fails_process(finding, Disposition::New);
        if is_in_test && (fails || is_further_test) {
            self.awaited_test.clone_from(&finding.test);
            self.await_printing();
        }
        if !fails {
            return false;
        }
        let group = finding.group();
        match group.is_some() && self.printed.iter().any(|it| it.group() == group) {
            true => self.say(|colour| look().render_briefly(finding, colour)),
            false => self.say(render),
        }
        // Under the command a process keeps its status, so that a test suite runs to its end.
        let options = options::get();
        if self.folder.is_none() || options.exitcode.is_some() || options.abort_on_error {
            FAILED.store(pid(), Ordering::Relaxed);
        }

        self.printed.push(finding.clone());
        true
    }

    /// Keeps the test from ending before the command has printed what the journal has.
    fn await_printing(&mut self) {
        if self.command_answers && os::may_have_size(|| u64::MAX) {
            self.command_answers = self.folder().is_some_and(|it| printing::wait(it).is_ok());
        }
    }

    fn fails_process(&mut self, finding: &Finding, disposition: Disposition) -> bool {
        if self.accepted.is_none() {
            self.accepted = self.folder().map(accepted::read);
        }
        match self.accepted.as_ref().filter(|_| self.folder.is_some()) {
            Some(accepted) => accepted.fails_process(finding, disposition),
            None => Accepted::default().fails_process(finding, disposition),
        }
    }

    pub(crate) fn has_findings(&self) -> bool {
        self.is_own() && !self.printed.is_empty() || has_failed()
    }

    /// Whether a finding should change a status that an exiting thread has already decided on.
    pub(crate) fn is_overdue(&self) -> bool {
        self.concluded && has_failed() && options::get().exitcode != Some(0)
    }

    /// Prints the summary if this process has findings, and tells whether they change its status.
    pub(crate) fn conclude(&mut self) -> bool {
        let options = options::get();
        if options.print_suppressions && self.folder.is_none() && self.is_own() {
            let usage: String = self.suppressions.usage().iter().map(text::usage).collect();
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

/// See [`lost`]. The children of a fork share the mapping.
fn map_lost_word(folder: &Path) -> Option<&'static AtomicU64> {
    use rustix::mm::{MapFlags, ProtFlags, mmap};
    let file = fs::open(
        lost::path(folder),
        OFlags::RDWR | OFlags::CLOEXEC,
        Mode::empty(),
    )
    .ok()?;
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel picks an unused page, which is never unmapped. The file is a word long, and every
    // process uses that as an atomic.
    unsafe {
        mmap(
            std::ptr::null_mut(),
            lost::BYTES,
            access,
            MapFlags::SHARED,
            file,
            0,
        )
        .ok()?
        .cast::<AtomicU64>()
        .as_ref()
    }
}

fn append_within_limit(file: std::os::fd::OwnedFd, bytes: &[u8]) -> Result<(), Errno> {
    if !os::may_have_size(|| {
        fs::fstat(&file).map_or(0, |it| it.st_size as u64) + bytes.len() as u64
    }) {
        return Err(Errno::FBIG);
    }
    os::write_all(file, bytes)
}
