//! The files that `--trace` names.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use racewarden_recording::{blocks, numbered};

/// Empties the file, so that the first process takes it, and removes the recordings that an earlier
/// run left beside it. Gives a path that holds in any folder.
pub fn prepare(path: &Path) -> Result<PathBuf> {
    let prepare = || {
        let kind = path.metadata().map(|file| file.file_type());
        ensure!(
            !kind.is_ok_and(|kind| kind.is_fifo() || kind.is_socket()),
            "it is not a regular file"
        );
        File::create(path)?;
        let others = (1..).map(|number| numbered(path, number));
        for other in others.take_while(|other| other.symlink_metadata().is_ok()) {
            if is_recording(&other) {
                fs::remove_file(other)?;
            }
        }
        Ok(std::path::absolute(path)?)
    };
    prepare().with_context(|| format!("cannot write the trace {}", path.display()))
}

fn is_recording(path: &Path) -> bool {
    let mut start = [0; blocks::MAGIC.len()];
    path.is_file()
        && (File::open(path).and_then(|mut file| file.read_exact(&mut start))).is_ok()
        && start == blocks::MAGIC
}
