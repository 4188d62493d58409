//! Finds the run that a process belongs to when it was started with an environment of its own, as by
//! `env -i`, `execle` or `posix_spawn`.
//!
//! `racewarden run` adopts orphans, so it is an ancestor of every process of its run.

use std::fs;
use std::os::unix::ffi::OsStrExt;

use racewarden_report::journal::{DIR_VARIABLE, VARIABLES_FILE};

/// What the kernel keeps of the name of either command.
const COMMAND_NAMES: [&[u8]; 2] = [b"racewarden", b"cargo-racewarde"];
/// Only variables with this prefix are taken over.
const PREFIX: &str = "RACEWARDEN_";

/// Variables, each followed by a NUL.
#[derive(Default)]
pub(crate) struct Variables(Vec<u8>);

impl Variables {
    pub(crate) fn get(&self, name: &str) -> Option<&[u8]> {
        let mut entries = self
            .0
            .split(|&byte| byte == 0)
            .filter(|_| name.starts_with(PREFIX));
        entries.find_map(|entry| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
    }
}

/// The parent of a process, and whether the process is one of the commands. See proc_pid_stat(5).
fn describe(pid: u32) -> Option<(u32, bool)> {
    let mut line = [0; 128];
    let file = rustix::fs::open(
        format!("/proc/{pid}/stat"),
        rustix::fs::OFlags::CLOEXEC,
        rustix::fs::Mode::empty(),
    );
    let len = rustix::io::read(file.ok()?, &mut line).ok()?;
    let (open, close) = (
        line.iter().position(|&it| it == b'(')?,
        line[..len].iter().rposition(|&it| it == b')')?,
    );
    let parent = std::str::from_utf8(&line[close..len])
        .ok()?
        .split(' ')
        .nth(2)?
        .parse()
        .ok()?;
    Some((parent, COMMAND_NAMES.contains(&line.get(open + 1..close)?)))
}

/// The variables that the command with this id has published, if it has.
fn published_by(pid: u32) -> Option<Vec<u8>> {
    let target = format!("/memfd:{VARIABLES_FILE} (deleted)");
    let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd"))
        .ok()?
        .flatten()
        .map(|it| it.path());
    fs::read(descriptors.find(|link| {
        link.read_link()
            .is_ok_and(|it| it.as_os_str().as_bytes() == target.as_bytes())
    })?)
    .ok()
}

/// The variables of the nearest ancestor that is part of a run, or conducts one.
pub(crate) fn variables_of_run() -> Option<Variables> {
    let mut ancestors = Vec::new();
    let mut pid = std::os::unix::process::parent_id();
    while let Some((parent, is_command)) = describe(pid) {
        ancestors.push((std::mem::replace(&mut pid, parent), is_command));
    }
    // A program that runs by itself reads no more than this.
    ancestors.truncate(ancestors.iter().rposition(|&(_, is_command)| is_command)? + 1);
    ancestors.into_iter().find_map(|(pid, is_command)| {
        let published = is_command.then(|| published_by(pid)).flatten();
        let variables =
            Variables(published.or_else(|| fs::read(format!("/proc/{pid}/environ")).ok())?);
        variables.get(DIR_VARIABLE).is_some().then_some(variables)
    })
}
