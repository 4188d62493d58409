//! The file that one process records in. It is opened for each write, as programs close descriptors
//! that are not theirs.

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use racewarden_recording::numbered;
use racewarden_sys::os;
use rustix::fs::{self, FileType, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

pub(super) struct File {
    path: PathBuf,
    len: u64,
}

fn open(path: &Path, flags: OFlags) -> Result<OwnedFd, Errno> {
    let always = OFlags::WRONLY | OFlags::APPEND | OFlags::CLOEXEC | OFlags::NONBLOCK;
    fs::open(path, always | OFlags::NOCTTY | flags, Mode::from(0o666))
}

/// A number whose file does not exist, while that of the one before does. A run may have thousands.
fn free_number(first: &Path) -> u64 {
    let exists = |number| fs::lstat(numbered(first, number)).is_ok();
    let (mut taken, mut free) = (0, 1);
    while exists(free) {
        (taken, free) = (free, 2 * free);
    }
    while taken + 1 < free {
        let middle = taken.midpoint(free);
        *if exists(middle) {
            &mut taken
        } else {
            &mut free
        } = middle;
    }
    free
}

impl File {
    /// Takes `first` if it is empty or missing, and otherwise a numbered file beside it.
    pub(super) fn claim(first: &Path, header: &[u8]) -> io::Result<Self> {
        let mut descriptor = open(first, OFlags::CREATE)?;
        // Without locks, two processes that start at the same instant may share the file, which then
        // reads as damaged.
        let _ = fs::flock(&descriptor, FlockOperation::LockExclusive);
        let status = fs::fstat(&descriptor)?;
        let kind = FileType::from_raw_mode(status.st_mode);
        if !matches!(kind, FileType::RegularFile | FileType::CharacterDevice) {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut path = first.to_owned();
        if status.st_size != 0 {
            descriptor = loop {
                path = numbered(first, free_number(first));
                match open(&path, OFlags::CREATE | OFlags::EXCL) {
                    Err(Errno::EXIST) => {}
                    created => break created?,
                }
            };
        }
        let mut file = Self { path, len: 0 };
        file.write(descriptor, header)?;
        Ok(file)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write(open(&self.path, OFlags::empty())?, bytes)
    }

    fn write(&mut self, descriptor: OwnedFd, bytes: &[u8]) -> io::Result<()> {
        self.len += bytes.len() as u64;
        if !os::may_have_size(|| self.len) {
            return Err(Errno::FBIG.into());
        }
        Ok(os::write_all(descriptor, bytes)?)
    }
}
