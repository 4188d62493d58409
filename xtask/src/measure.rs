//! Running a program under a time limit and measuring what it costs.
//!
//! Linux counts the memory that a process held before `exec` in its `ru_maxrss`, so a child
//! inherits its parent's size as a floor. Programs are therefore forked from a launcher: a fresh
//! copy of this executable that has touched less memory than an empty C program does.

use std::ffi::{OsStr, OsString};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, fs, io, mem, thread};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::workspace;

/// The hidden subcommand that makes this executable the launcher.
pub const LAUNCHER: &str = "launch";

/// What one run of a program cost.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Cost {
    /// User and system time of all threads.
    pub cpu: Duration,
    /// From before `fork` until the program has been reaped.
    pub wall: Duration,
    /// The largest resident set.
    pub peak_kib: u64,
}

/// A finished run.
pub struct Run {
    /// How the program ended.
    pub status: ExitStatus,
    /// What it printed on standard output.
    pub stdout: String,
    /// What it printed on standard error.
    pub stderr: String,
    /// What it cost.
    pub cost: Cost,
}

/// Runs `program` with the detectors' default options. Passing `limit` is an error.
pub fn run(program: &Path, args: &[impl AsRef<OsStr>], limit: Duration) -> Result<Run> {
    let record = workspace::output_folder("tmp")?.join(format!("run-{}", std::process::id()));
    let output = Command::new(env::current_exe()?)
        .args([LAUNCHER, &limit.as_secs().to_string()])
        .arg(&record)
        .arg(program)
        .arg("--")
        .args(args)
        .env_remove("TSAN_OPTIONS")
        .env_remove("RACEWARDEN_OPTIONS")
        // Cargo sets this for the chore, and searching it would slow every program's start.
        .env_remove("LD_LIBRARY_PATH")
        .output()?;
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    ensure!(output.status.success(), "{}:\n{stderr}", program.display());
    let (status, cost) = serde_json::from_slice(&fs::read(&record)?)?;
    fs::remove_file(record)?;
    Ok(Run {
        status: ExitStatus::from_raw(status),
        stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
        stderr,
        cost,
    })
}

/// The launcher's arguments.
#[derive(clap::Args)]
pub struct Launch {
    limit_seconds: u64,
    /// Receives the wait status and the cost
    record: PathBuf,
    program: PathBuf,
    #[arg(last = true)]
    args: Vec<OsString>,
}

impl Launch {
    /// Runs the program in a process group of its own, and kills the group at the limit.
    pub fn run(self) -> Result<()> {
        let mut command = Command::new(&self.program);
        command.args(&self.args).process_group(0);
        // The hook also makes std use `fork`: under `vfork` the floor would be our whole size.
        // SAFETY: the hook makes one system call, which is allowed between `fork` and `exec`.
        unsafe { command.pre_exec(die_with_parent) };

        let start = Instant::now();
        let pid = command.spawn().context("cannot start it")?.id() as libc::pid_t;
        let (sender, receiver) = mpsc::channel();
        thread::spawn(move || sender.send(reap(pid, start)));
        let Ok(outcome) = receiver.recv_timeout(Duration::from_secs(self.limit_seconds)) else {
            // SAFETY: `killpg` takes no pointers. The group is the one created above.
            unsafe { libc::killpg(pid, libc::SIGKILL) };
            bail!("stopped at the limit of {} s", self.limit_seconds);
        };
        Ok(fs::write(self.record, serde_json::to_vec(&outcome?)?)?)
    }
}

/// Ctrl-C does not reach another process group, so the program follows the launcher instead.
fn die_with_parent() -> io::Result<()> {
    // SAFETY: this request takes a signal number and no pointers.
    match unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Waits for the child and returns its wait status and its cost.
fn reap(pid: libc::pid_t, start: Instant) -> io::Result<(i32, Cost)> {
    let mut status = 0;
    // SAFETY: `rusage` holds only integers, for which zero is a valid value.
    let mut usage: libc::rusage = unsafe { mem::zeroed() };
    // SAFETY: both pointers are to live local variables of the types that `wait4` writes.
    if unsafe { libc::wait4(pid, &mut status, 0, &mut usage) } != pid {
        return Err(io::Error::last_os_error());
    }
    let duration = |time: libc::timeval| {
        Duration::from_secs(time.tv_sec as u64) + Duration::from_micros(time.tv_usec as u64)
    };
    let cost = Cost {
        cpu: duration(usage.ru_utime) + duration(usage.ru_stime),
        wall: start.elapsed(),
        peak_kib: usage.ru_maxrss as u64,
    };
    Ok((status, cost))
}
