//! Ends a run that has reached its time limit, after asking its processes where they are.

use std::collections::BTreeSet;
use std::fs;
use std::time::{Duration, Instant};

use racewarden_report::journal::JournalReader;
use rustix::process::Pid;

use super::processes::{Child, Supervisor};

/// How long the processes have to answer.
const PATIENCE: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(10);

/// Asks each instrumented process for a snapshot, and gives those that sent none. `poll` reads the
/// journal.
///
/// Only descendants of this process are signalled, so a process id that has been reused elsewhere
/// is never hit.
pub fn take_snapshots(
    supervisor: &Supervisor,
    reader: &mut JournalReader,
    mut poll: impl FnMut(&mut JournalReader),
) -> Vec<Child> {
    poll(reader);
    let programs: BTreeSet<_> = reader.programs().map(str::to_owned).collect();
    let mut asked = supervisor.descendants();
    // A forked child runs its parent's program, and has no journal until it has something to say.
    asked.retain(|child| program_of(child.pid).is_some_and(|it| programs.contains(&it)));
    for child in &asked {
        let nothing = libc::sigval {
            sival_ptr: std::ptr::null_mut(),
        };
        // SAFETY: the call takes plain values. If it fails, the process is among those returned.
        unsafe { libc::sigqueue(child.pid.as_raw_pid(), libc::SIGRTMAX(), nothing) };
    }
    let deadline = Instant::now() + PATIENCE;
    loop {
        let all_gone = asked.iter().all(|child| program_of(child.pid).is_none());
        poll(reader);
        asked.retain(|child| !reader.has_snapshot(child.pid.as_raw_pid().cast_unsigned()));
        if asked.is_empty() || all_gone || Instant::now() >= deadline {
            return asked;
        }
        std::thread::sleep(PAUSE);
    }
}

/// The executable of a living process. One whose main thread has ended has it only in the others.
fn program_of(pid: Pid) -> Option<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", pid.as_raw_pid())).ok()?;
    let mut links = threads.flatten().map(|thread| thread.path().join("exe"));
    let path = links.find_map(|link| fs::read_link(link).ok())?;
    let path = path.to_string_lossy();
    Some(path.strip_suffix(" (deleted)").unwrap_or(&path).to_owned())
}
