//! The file that `--json` names.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use racewarden_report::results::{Incomplete, Results};
use rustix::fs::{Access, access};

/// Makes sure before the run that the file can be written. It then says that the run was
/// interrupted, so an older run's results cannot pass for this one's even after SIGKILL.
pub fn reserve(path: &Path) -> Result<()> {
    if is_stream(path) {
        access(path, Access::WRITE_OK)
            .map_err(io::Error::from)
            .with_context(|| failure(path))
    } else {
        write(path, &Results::empty(Incomplete::Interrupted))
    }
}

pub fn write(path: &Path, results: &Results) -> Result<()> {
    let written = if is_stream(path) {
        append(path, results)
    } else {
        results.write(path)
    };
    written.with_context(|| failure(path))
}

/// Standard output may be a file, and what the program printed there must stay.
fn append(path: &Path, results: &Results) -> io::Result<()> {
    let json = serde_json::to_string_pretty(results)? + "\n";
    File::options()
        .append(true)
        .open(path)?
        .write_all(json.as_bytes())
}

/// Whether whatever is written there stays, as on a pipe or `/dev/stdout`.
pub fn is_stream(path: &Path) -> bool {
    let names_descriptor = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc/self/fd"];
    names_descriptor.iter().any(|start| path.starts_with(start))
        || path
            .metadata()
            .is_ok_and(|file| !file.is_file() && !file.is_dir())
}

fn failure(path: &Path) -> String {
    format!("cannot write the results file {}", path.display())
}
