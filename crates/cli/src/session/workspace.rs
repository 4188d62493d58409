//! A run's temporary folders.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::rand::{GetRandomFlags, getrandom};
use tempfile::TempDir;

/// The folders, which are deleted on drop. Their paths are absolute.
pub struct Workspace {
    root: TempDir,
    journal: PathBuf,
}

impl Workspace {
    pub fn create() -> Result<Self> {
        let parent = std::env::temp_dir();
        Self::create_in(&parent)
            .with_context(|| format!("cannot make a temporary folder in {}", parent.display()))
    }

    /// A process that has changed its user must still reach the journal, so anyone may add files
    /// to it. What keeps others out is its random name, in a folder that they cannot list.
    fn create_in(parent: &Path) -> io::Result<Self> {
        let root = TempDir::with_prefix_in("racewarden-", std::path::absolute(parent)?)?;
        fs::set_permissions(&root, Permissions::from_mode(0o711))?;
        let mut secret = [0; 16];
        getrandom(&mut secret, GetRandomFlags::empty())?;
        let journal = root
            .path()
            .join(format!("{:032x}", u128::from_ne_bytes(secret)));
        make_journal(&journal)?;
        Ok(Self { root, journal })
    }

    /// Where checked processes leave their findings.
    pub fn journal(&self) -> &Path {
        &self.journal
    }

    /// Another such folder, for the run's schedule number `serial`.
    pub fn further_journal(&self, serial: u64) -> io::Result<PathBuf> {
        let mut folder = self.journal.clone().into_os_string();
        folder.push(format!("-{serial}"));
        make_journal(folder.as_ref())?;
        Ok(folder.into())
    }

    /// A private folder for what the run builds.
    pub fn scratch(&self) -> Result<PathBuf> {
        let folder = self.root.path().join("build");
        let made = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder);
        made.with_context(|| format!("cannot make {}", folder.display()))?;
        Ok(folder)
    }
}

fn make_journal(folder: &Path) -> io::Result<()> {
    fs::create_dir(folder)?;
    racewarden_report::journal::lost::prepare(folder)?;
    fs::set_permissions(folder, Permissions::from_mode(0o1733))
}
