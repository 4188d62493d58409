//! Makes raw findings from the real stacks of small programs.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use racewarden_report::raw::*;
use racewarden_symbolize::Module;
use tempfile::TempDir;

/// A program that has been built with `programs/hooks.c` and run.
pub struct Run {
    folder: TempDir,
    /// For each event its address, followed by its stack.
    events: BTreeMap<String, Vec<u64>>,
    modules: Vec<Module>,
}

impl Run {
    /// Saves `source` as `name` in a new folder, builds `app` with `script`, and runs it.
    pub fn new(name: &str, source: &str, script: &str) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join(name), source).unwrap();
        fs::write(
            folder.path().join("hooks.c"),
            include_str!("../programs/hooks.c"),
        )
        .unwrap();
        let script = format!("gcc -c hooks.c; {script}; \"$PWD/app\"");
        let mut shell = Command::new("sh");
        let output = shell
            .args(["-ec", &script])
            .current_dir(&folder)
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        let (mut events, mut modules) = (BTreeMap::new(), Vec::new());
        let number = |text: &str| text.parse::<u64>().unwrap();
        for line in String::from_utf8(output.stdout).unwrap().lines() {
            match &line.split(' ').collect::<Vec<_>>()[..] {
                ["event", name, numbers @ ..] => {
                    events.insert(
                        name.to_string(),
                        numbers.iter().copied().map(number).collect(),
                    );
                }
                ["module", start, end, path @ ..] => modules.push(Module {
                    path: path.join(" ").into(),
                    bias: number(start),
                    start: number(start),
                    end: number(end),
                }),
                _ => panic!("unexpected output: {line}"),
            }
        }
        Self {
            folder,
            events,
            modules,
        }
    }

    /// The program's folder, with a closing slash.
    pub fn folder(&self) -> String {
        format!("{}/", self.folder.path().canonicalize().unwrap().display())
    }

    /// An event as the runtime gives it, which knows nothing outside the caller of `main`.
    pub fn event(&self, name: &str, thread: ThreadNumber) -> RawEvent {
        let mut stack = self.events[name][1..].to_vec();
        if stack
            .last()
            .is_some_and(|&start| self.modules[0].contains(start))
        {
            stack.truncate(stack.len() - 2);
        }
        RawEvent {
            thread: Some(thread),
            stack,
        }
    }

    pub fn place(&self, name: &str) -> Place {
        Place {
            address: self.events[name][0],
            region: Region::Other,
        }
    }

    pub fn access(&self, name: &str, thread: ThreadNumber, action: Action) -> RawAccess {
        RawAccess {
            event: self.event(name, thread),
            action,
            address: self.events[name][0],
            size: 4,
            locks: Some(Vec::new()),
        }
    }

    pub fn finding(&self, problem: Problem) -> RawFinding {
        RawFinding {
            clues: Default::default(),
            live: Default::default(),
            problem,
            threads: Vec::new(),
            modules: self.modules.clone(),
        }
    }

    /// A race between a write in thread 1 and an earlier read in the main thread.
    pub fn race(&self, write: &str, read: &str) -> RawFinding {
        self.finding(Problem::DataRace {
            access: self.access(write, 1, Action::Write),
            earlier: self.access(read, 0, Action::Read),
            place: self.place(write),
        })
    }
}
