//! What is run under each schedule, and its input.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// How long a pipe on standard input has to show that something writes to it.
const INPUT_PATIENCE: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 100_000_000,
};

/// A program, or one test of a program.
#[derive(Clone, Default)]
pub struct Subject {
    pub program: OsString,
    pub args: Vec<OsString>,
    /// What it has besides this process's environment.
    pub environment: Vec<(OsString, OsString)>,
    pub folder: Option<PathBuf>,
    pub test: Option<String>,
}

impl Subject {
    pub fn of(command: &Command) -> Self {
        let set = |(name, value): (&std::ffi::OsStr, Option<&std::ffi::OsStr>)| {
            Some((name.to_owned(), value?.to_owned()))
        };
        Self {
            program: command.get_program().into(),
            args: command.get_args().map(Into::into).collect(),
            environment: command.get_envs().filter_map(set).collect(),
            folder: command.get_current_dir().map(Into::into),
            test: None,
        }
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        command
            .args(&self.args)
            .envs(self.environment.iter().cloned());
        if let Some(folder) = &self.folder {
            command.current_dir(folder);
        }
        command
    }

    /// What messages call it. A fingerprint may depend on this, so it has no folder in it.
    pub fn label(&self) -> String {
        let program = Path::new(&self.program).file_name().unwrap_or_default();
        match &self.test {
            Some(test) => format!("the test `{test}`"),
            None => format!("`{}`", program.display()),
        }
    }
}

/// Standard input, of which every schedule reads the same.
pub enum Input {
    Empty,
    /// A pipe that nothing had been written to. Its writer may never close it.
    Silent,
    File(PathBuf, u64),
}

fn has_bytes(patience: &Timespec) -> Option<bool> {
    let stdin = io::stdin();
    let mut entries = [PollFd::new(&stdin, PollFlags::IN)];
    let is_ready = poll(&mut entries, Some(patience)).ok()? > 0;
    is_ready.then(|| rustix::io::ioctl_fionread(&stdin).is_ok_and(|count| count > 0))
}

impl Input {
    /// What comes through a pipe is kept in `folder`.
    pub fn capture(folder: &Path) -> Result<Self> {
        let own = Path::new("/proc")
            .join(std::process::id().to_string())
            .join("fd/0");
        let Ok(kind) = fs::metadata(&own).map(|it| it.file_type()) else {
            return Ok(Self::Empty);
        };
        if kind.is_file() {
            let offset = rustix::fs::tell(io::stdin()).unwrap_or(0);
            return Ok(Self::File(own, offset));
        }
        if !kind.is_fifo() && !kind.is_socket() {
            return Ok(Self::Empty);
        }
        match has_bytes(&INPUT_PATIENCE) {
            None => Ok(Self::Silent),
            Some(false) => Ok(Self::Empty),
            Some(true) => {
                let path = folder.join(".input");
                File::create(&path)
                    .and_then(|mut file| io::copy(&mut io::stdin(), &mut file))
                    .context("cannot keep standard input for each schedule")?;
                Ok(Self::File(path, 0))
            }
        }
    }

    pub fn open(&self) -> io::Result<Stdio> {
        let Self::File(path, offset) = self else {
            return Ok(Stdio::null());
        };
        let mut file = File::open(path)?;
        file.seek(SeekFrom::Start(*offset))?;
        Ok(file.into())
    }

    /// Whether input has come that the schedules did not get.
    pub fn came_late(&self) -> bool {
        matches!(self, Self::Silent) && has_bytes(&Timespec::default()) == Some(true)
    }
}
