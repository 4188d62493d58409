//! The processes of a run: the command, and whatever it leaves behind.

use std::fs;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::process::{self, Pid, Signal, WaitOptions};

use super::signals::{Signals, Stop};

/// How often the caller gets a turn while processes run. Their end is noticed at once.
const TICK: Duration = Duration::from_millis(50);

/// A process that has waited for a turn is likely to wait again, so turns then come this often, for this long.
const QUICK_TICK: Duration = Duration::from_millis(2);
const HASTE: Duration = Duration::from_millis(200);

/// How long processes may outlive the command. A daemon never ends, so there has to be a limit.
pub const GRACE: Duration = Duration::from_secs(2);

/// A child of this process.
pub struct Child {
    pub pid: Pid,
    pub name: String,
}

/// Starts commands and waits for them. It reaps every child of this process.
pub struct Supervisor {
    signals: Signals,
    /// Children from before the `exec` of this program, such as a shell's `>(tee log)`.
    inherited: Vec<Pid>,
    stop: Option<Stop>,
}

impl Supervisor {
    pub fn new() -> Self {
        let signals = Signals::watch();
        // Orphans become children of this process, which is how they are noticed. Where the kernel
        // refuses, the run works as it otherwise would, without waiting for them.
        let _ = process::set_child_subreaper(Some(process::getpid()));
        let inherited = living_children().iter().map(|child| child.pid).collect();
        Self {
            signals,
            inherited,
            stop: None,
        }
    }

    /// Whether a signal has asked the run to stop.
    pub fn interrupted(&self) -> bool {
        self.stop.is_some()
    }

    /// What a command that is started by other means needs for its signal mask.
    pub(super) fn signals(&self) -> Signals {
        self.signals
    }

    /// Starts `command`.
    pub fn spawn(&self, command: &mut Command) -> io::Result<Pid> {
        self.signals.unblock_in(command);
        Ok(Pid::from_child(&command.spawn()?))
    }

    /// Waits a moment for a child's end or a request to stop, and gives the children that ended.
    pub fn await_any(&mut self) -> io::Result<Vec<(Pid, ExitStatus)>> {
        self.stop = self.signals.wait(TICK).or(self.stop);
        let mut ended = Vec::new();
        loop {
            match process::wait(WaitOptions::NOHANG) {
                Ok(Some((pid, status))) => ended.push((pid, ExitStatus::from_raw(status.as_raw()))),
                Ok(None) | Err(Errno::CHILD) => return Ok(ended),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Runs `command` to its end, passing on requests to stop and calling `tick` now and then.
    /// That tells whether a process was waiting for it. The command has no status, and goes on running, if it
    /// takes longer than `limit`.
    pub fn run(
        &mut self,
        command: &mut Command,
        limit: Option<Duration>,
        mut tick: impl FnMut() -> bool,
    ) -> io::Result<Option<ExitStatus>> {
        let pid = self.spawn(command)?;
        let started = Instant::now();
        let (mut ticked, mut hasty_until) = (started, started);
        loop {
            let pause = if ticked < hasty_until {
                QUICK_TICK
            } else {
                TICK
            };
            if let Some(stop) = self.signals.wait(pause) {
                self.stop = Some(stop);
                forward(stop, pid);
            }
            while let Some((ended, status)) = process::wait(WaitOptions::NOHANG)? {
                if ended == pid {
                    return Ok(Some(ExitStatus::from_raw(status.as_raw())));
                }
            }
            if limit.is_some_and(|limit| started.elapsed() >= limit) {
                return Ok(None);
            }
            if ticked.elapsed() >= pause {
                let was_awaited = tick();
                ticked = Instant::now();
                if was_awaited {
                    hasty_until = ticked + HASTE;
                }
            }
        }
    }

    /// The processes of the run, parents before their children.
    pub fn descendants(&self) -> Vec<Child> {
        let mut others = all_processes();
        others.retain(|(child, _)| !self.inherited.contains(&child.pid));
        let (mut found, mut parents) = (Vec::new(), vec![process::getpid()]);
        while let Some(parent) = parents.pop() {
            for (child, _) in others.extract_if(.., |(_, its_parent)| *its_parent == parent) {
                parents.push(child.pid);
                found.push(child);
            }
        }
        found
    }

    /// Kills the processes of the run, and any that they start meanwhile.
    pub fn kill_all(&mut self) {
        let deadline = Instant::now() + GRACE;
        while Instant::now() < deadline {
            let doomed = self.descendants();
            if doomed.is_empty() {
                return;
            }
            for child in doomed {
                // One that refuses the signal is then reported for outliving the command.
                let _ = process::kill_process(child.pid, Signal::KILL);
            }
            self.stop = self.signals.wait(TICK).or(self.stop);
            living_children();
        }
    }

    /// Gives the processes that outlived the command a moment to end, and returns those that did
    /// not. They are left running, unless the run has been asked to stop.
    pub fn await_stragglers(&mut self, mut tick: impl FnMut()) -> Vec<Child> {
        let deadline = Instant::now() + GRACE;
        let mut told = Vec::new();
        loop {
            let mut stragglers = living_children();
            stragglers.retain(|child| !self.inherited.contains(&child.pid));
            if stragglers.is_empty() || Instant::now() >= deadline {
                return stragglers;
            }
            if let Some(stop) = self.stop {
                for child in &stragglers {
                    if !told.contains(&child.pid) {
                        forward(stop, child.pid);
                        told.push(child.pid);
                    }
                }
            }
            self.stop = self.signals.wait(TICK).or(self.stop);
            tick();
        }
    }
}

fn forward(stop: Stop, pid: Pid) {
    let has_it = stop.from_keyboard && process::getpgid(Some(pid)) == Ok(process::getpgrp());
    if !has_it {
        // A child that has changed its user may refuse the signal. The run then goes on.
        let _ = process::kill_process(pid, stop.signal);
    }
}

/// Reaps the children that have ended, and lists the rest.
fn living_children() -> Vec<Child> {
    loop {
        match process::wait(WaitOptions::NOHANG) {
            Ok(Some(_)) | Err(Errno::INTR) => {}
            Ok(None) => break,
            Err(_) => return Vec::new(),
        }
    }
    let this = process::getpid();
    all_processes()
        .into_iter()
        .filter_map(|(child, parent)| (parent == this).then_some(child))
        .collect()
}

/// Every process of the machine, with its parent.
fn all_processes() -> Vec<(Child, Pid)> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries
        .filter_map(|entry| parse_stat(&fs::read(entry.path().join("stat")).ok()?))
        .collect()
}

/// A process and its parent, from `PID (NAME) STATE PARENT ...`. The name may hold any byte.
fn parse_stat(stat: &[u8]) -> Option<(Child, Pid)> {
    let stat = String::from_utf8_lossy(stat);
    let (pid, rest) = stat.split_once(" (")?;
    let (name, rest) = rest.rsplit_once(") ")?;
    let parse = |number: &str| Pid::from_raw(number.parse().ok()?);
    let child = Child {
        pid: parse(pid)?,
        name: name.into(),
    };
    Some((child, parse(rest.split(' ').nth(1)?)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_may_look_like_the_other_fields() {
        let (child, parent) = parse_stat(b"12 (a) S 9 (b) R 34 5 6").unwrap();
        assert_eq!((child.pid.as_raw_pid(), parent.as_raw_pid()), (12, 34));
        assert_eq!(child.name, "a) S 9 (b");
        assert!(parse_stat(b"cpu 1 2 3").is_none());
    }
}
