//! Running a command under a time limit.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, kill_process, kill_process_group, waitid,
};
use tempfile::TempDir;

/// Long enough for a C++ build on a busy machine.
const TIME_LIMIT: Duration = Duration::from_secs(180);

/// Runs a [`Command`] to its end.
pub trait Run {
    /// Runs it with empty input, and panics if it takes too long.
    fn run(&mut self) -> Outcome;
}

impl Run for Command {
    #[track_caller]
    fn run(&mut self) -> Outcome {
        Running::start(self, "").finish()
    }
}

/// A command in a process group of its own, which is killed on drop.
pub struct Running {
    child: Child,
    command: String,
    /// Files, since the end of a pipe would not come while a descendant holds it open.
    streams: TempDir,
}

impl Running {
    /// Starts `command` with `input` on its standard input.
    #[track_caller]
    pub fn start(command: &mut Command, input: &str) -> Self {
        let streams = TempDir::new().unwrap();
        let path = |name| streams.path().join(name);
        let output = |name| {
            File::options()
                .create(true)
                .append(true)
                .open(path(name))
                .unwrap()
        };
        fs::write(path("stdin"), input).unwrap();
        command.stdin(File::open(path("stdin")).unwrap());
        command
            .stdout(output("stdout"))
            .stderr(output("stderr"))
            .process_group(0);
        let words: Vec<_> = [command.get_program()]
            .into_iter()
            .chain(command.get_args())
            .collect();
        let line = words.join(" ".as_ref()).display().to_string();
        let child = command
            .spawn()
            .unwrap_or_else(|error| panic!("cannot run {line}: {error}"));
        Self {
            child,
            command: line,
            streams,
        }
    }

    /// Waits until `text` has been printed on either stream.
    #[track_caller]
    pub fn await_output(&self, text: &str) {
        let printed = || {
            ["stdout", "stderr"]
                .iter()
                .any(|name| self.read(name).contains(text))
        };
        self.wait_until(TIME_LIMIT, || printed() || self.has_ended());
        assert!(
            printed(),
            "`{}` never printed {text:?}:\n{}",
            self.command,
            self.read("stderr")
        );
    }

    /// Sends a signal to the command alone.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for the command's end.
    #[track_caller]
    pub fn finish(self) -> Outcome {
        self.finish_within(TIME_LIMIT)
    }

    /// Waits for the command's end, but no longer than `limit`.
    #[track_caller]
    pub fn finish_within(mut self, limit: Duration) -> Outcome {
        self.wait_until(limit, || self.has_ended());
        Outcome {
            status: self.end(),
            stdout: self.read("stdout"),
            stderr: self.read("stderr"),
            command: self.command.clone(),
        }
    }

    #[track_caller]
    fn wait_until(&self, limit: Duration, condition: impl Fn() -> bool) {
        let deadline = Instant::now() + limit;
        while !condition() {
            let late = Instant::now() > deadline;
            assert!(!late, "`{}` hangs:\n{}", self.command, self.read("stderr"));
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// This leaves the child unreaped, so that its id still names the group.
    fn has_ended(&self) -> bool {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(Pid::from_child(&self.child)), options).map_or(true, |it| it.is_some())
    }

    fn end(&mut self) -> ExitStatus {
        let pid = Pid::from_child(&self.child);
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        if waitid(WaitId::Pid(pid), options).is_ok() {
            // The group may have no living member.
            let _ = kill_process_group(pid, Signal::KILL);
        }
        self.child.wait().unwrap()
    }

    fn read(&self, stream: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.streams.path().join(stream)).unwrap()).into()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.end();
    }
}

/// How a command ended, and what it printed.
pub struct Outcome {
    /// Its exit status.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
    command: String,
}

impl Outcome {
    /// Asserts that it succeeded.
    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    /// Asserts that it succeeded without a warning.
    #[track_caller]
    pub fn quiet(self) -> Self {
        assert!(self.stderr.is_empty(), "expected no complaint from {self}");
        self.ok()
    }

    /// Asserts its exit code.
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert!(
            self.status.code() == Some(code),
            "expected exit code {code} from {self}"
        );
        self
    }

    /// Asserts that its standard error contains `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(
            self.stderr.contains(text),
            "expected {text:?} on standard error from {self}"
        );
        self
    }

    /// Asserts that its standard output contains `text`.
    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        assert!(
            self.stdout.contains(text),
            "expected {text:?} on standard output from {self}"
        );
        self
    }
}

impl std::fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self {
            status,
            stdout,
            stderr,
            command,
        } = self;
        write!(
            formatter,
            "`{command}` ({status})\n--- stdout\n{stdout}--- stderr\n{stderr}"
        )
    }
}
