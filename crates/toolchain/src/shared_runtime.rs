//! The shared runtime, for plain programs that load instrumented libraries. The commands carry it inside
//! them, as they do the static one.

use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::fs::{StatVfsMountFlags, statvfs};

use crate::cache;
use crate::runtime::HASH;

const LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libracewarden.so"));

/// The library's name.
pub const FILE_NAME: &str = "libracewarden.so";

/// What parts the paths in `LD_PRELOAD`. It has no way to escape them.
pub const SEPARATORS: &[u8] = b": ";

/// Gives an absolute path of the library that can be preloaded, first writing it if it is missing or
/// damaged. That is in the cache if it will do, and otherwise in the temporary folder.
pub fn unpack() -> Result<PathBuf> {
    let in_cache = || cache::with_folder(write_below);
    // The loader would complain in every program that root's own start as another user.
    let is_reachable = |path: &PathBuf| !rustix::process::geteuid().is_root() || is_public(path);
    let in_public = || {
        let folder = cache::public_folder()?;
        // Its own folder must be open too, whatever the umask.
        cache::open_to_all(&folder.join(folder_name()))?;
        write_below(&folder)
    };
    match cache::with_folder(|folder| Ok(folder.to_owned())) {
        Ok(folder) if is_reachable(&folder) => {
            in_cache().or_else(|error| in_public().or(Err(error)))
        }
        _ => in_public().or_else(|_| in_cache()),
    }
}

fn folder_name() -> String {
    format!("runtime-{HASH}")
}

fn write_below(parent: &Path) -> io::Result<PathBuf> {
    if (parent.as_os_str().as_bytes().iter()).any(|byte| SEPARATORS.contains(byte) || *byte == b'$')
    {
        return Err(io::Error::other(
            "the loader cannot take a space, a colon or a dollar sign in a path",
        ));
    }
    let path = cache::ensure_file(&parent.join(folder_name()), FILE_NAME, LIBRARY)?;
    if statvfs(&path)?.f_flag.contains(StatVfsMountFlags::NOEXEC) {
        return Err(io::Error::other("its file system is mounted with `noexec`"));
    }
    Ok(path)
}

/// Whether every user may pass through those of the folders down to `folder` that exist.
fn is_public(folder: &Path) -> bool {
    let mut existing = folder.ancestors().filter_map(|it| fs::metadata(it).ok());
    existing.all(|it| it.mode() & 0o001 != 0)
}
