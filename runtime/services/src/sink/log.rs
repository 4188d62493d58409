//! Where text goes: standard error, unless `log_path` or the program names another place.

use std::ffi::OsString;
use std::os::fd::{BorrowedFd, RawFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use racewarden_input::settings;
use racewarden_report::{file_name, text};
use racewarden_sys::{modules, options, os};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

#[derive(PartialEq, Eq)]
pub enum Log {
    Descriptor(RawFd),
    /// A file for each process. It is made when there is something to write, since jobs take its
    /// presence for a failure, and opened each time, as programs close what is not theirs.
    Files {
        pattern: String,
        /// The folder in which the pattern was given.
        base: PathBuf,
    },
}

impl Log {
    pub(super) const STANDARD_ERROR: Self = Self::Descriptor(libc::STDERR_FILENO);

    /// What a value of `log_path` stands for.
    pub fn at(path: &str) -> Self {
        match path {
            "" | "stderr" => Self::STANDARD_ERROR,
            "stdout" => Self::Descriptor(libc::STDOUT_FILENO),
            _ => {
                let base = rustix::process::getcwd(Vec::new()).unwrap_or_default();
                Self::Files {
                    pattern: path.into(),
                    base: OsString::from_vec(base.into_bytes()).into(),
                }
            }
        }
    }

    /// The calling process's file: `PATH[.EXECUTABLE].PID[SUFFIX]`.
    pub fn file(&self) -> Option<PathBuf> {
        let Self::Files { pattern, base } = self else {
            return None;
        };
        let (options, pid) = (options::get(), std::process::id());
        let mut name = settings::expand(pattern, |letter| match letter {
            '%' => Some("%".into()),
            'H' => std::env::var("HOME").ok(),
            't' => std::env::var("TMPDIR").ok(),
            'p' => Some(pid.to_string()),
            _ => None,
        });
        if options.log_exe_name {
            name += ".";
            name += file_name(&String::from_utf8_lossy(&modules::executable()));
        }
        Some(base.join(format!("{name}.{pid}{}", options.log_suffix)))
    }

    fn stream(&self) -> Option<BorrowedFd<'static>> {
        match *self {
            // SAFETY: it is only written to, and if the program has closed it the write fails.
            Self::Descriptor(fd) if fd >= 0 => Some(unsafe { BorrowedFd::borrow_raw(fd) }),
            _ => None,
        }
    }

    pub(super) fn has_colour(&self) -> bool {
        super::look().colours(self.stream().as_ref())
    }

    /// Text that cannot be written where it should goes to standard error, as does all that follows.
    pub(super) fn write(&mut self, text: &str) {
        let (outcome, name) = match self.file() {
            Some(path) => (append(&path, text), path.display().to_string()),
            None => {
                let write = |stream| os::write_all(stream, text.as_bytes());
                let outcome = self.stream().ok_or(Errno::BADF).and_then(write);
                (outcome, "the report's descriptor".into())
            }
        };
        if let Err(cause) = outcome
            && *self != Self::STANDARD_ERROR
        {
            *self = Self::STANDARD_ERROR;
            let message = format!("cannot write to {name}: {cause}; the report goes here instead");
            os::print(&(text::warning(&message, self.has_colour()) + text));
        }
    }
}

fn append(path: &Path, text: &str) -> Result<(), Errno> {
    let flags = OFlags::WRONLY | OFlags::APPEND | OFlags::CREATE | OFlags::CLOEXEC;
    let open = || fs::open(path, flags, Mode::from_raw_mode(0o660));
    let file = open().or_else(|_| {
        let folders: Vec<_> = path.ancestors().skip(1).collect();
        for folder in folders.into_iter().rev() {
            // Most exist. If one cannot be made, the second attempt says so.
            let _ = fs::mkdir(folder, Mode::from_raw_mode(0o755));
        }
        open()
    })?;
    os::write_all(file, text.as_bytes())
}
