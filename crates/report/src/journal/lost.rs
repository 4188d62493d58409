//! Tells the command that a process could not write a finding to its journal.
//!
//! Each process maps a small file beside the journal's folder when it starts. Storing to that takes no
//! descriptor, no space and no path, so it still works when writing the journal does not.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

/// The length of the file: one native word that is 0, or what [`encode`] gives.
pub const BYTES: usize = size_of::<u64>();

/// The file that goes with the journal in `folder`.
pub fn path(folder: &Path) -> PathBuf {
    folder.with_extension("lost")
}

/// Makes the file, which a process of any user may write.
pub fn prepare(folder: &Path) -> io::Result<()> {
    fs::write(path(folder), [0; BYTES])?;
    fs::set_permissions(path(folder), fs::Permissions::from_mode(0o666))
}

/// The word for a process whose write failed with `errno`.
pub fn encode(pid: u32, errno: i32) -> u64 {
    u64::from(pid) << 32 | u64::from(errno.cast_unsigned())
}

/// The last process that lost a finding, and why.
pub(super) fn read(folder: &Path) -> Option<(u32, io::Error)> {
    let word = u64::from_ne_bytes(fs::read(path(folder)).ok()?.try_into().ok()?);
    (word != 0).then(|| {
        (
            (word >> 32) as u32,
            io::Error::from_raw_os_error(word as i32),
        )
    })
}
