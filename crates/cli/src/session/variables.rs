//! Lets a process that was started with an environment of its own find the run that it belongs to.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use racewarden_report::journal::VARIABLES_FILE;
use rustix::fs::{MemfdFlags, memfd_create};

/// Puts the variables that `command` is given in a memory file. The runtime looks for that among the
/// descriptors of its ancestors, for as long as it is open.
pub fn publish(command: &Command) -> io::Result<File> {
    let mut file = File::from(memfd_create(VARIABLES_FILE, MemfdFlags::CLOEXEC)?);
    for (name, value) in command
        .get_envs()
        .filter_map(|(name, value)| Some((name, value?)))
    {
        file.write_all(&[name.as_bytes(), b"=", value.as_bytes(), b"\0"].concat())?;
    }
    Ok(file)
}
