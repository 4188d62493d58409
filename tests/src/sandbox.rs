//! A folder in which one test builds and runs programs.

use std::env;
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{Compiler, Outcome, Results, Run, bin_folder, repository};

/// Names a folder of compilers that stand in for the machine's.
const TOOLS_VARIABLE: &str = "RACEWARDEN_TEST_TOOLS_DIR";

/// A temporary copy of `tests/programs`, with a compiler chosen.
pub struct Sandbox {
    folder: TempDir,
    compiler: Compiler,
}

impl Default for Sandbox {
    fn default() -> Self {
        Self::new(Compiler::GCC)
    }
}

impl Sandbox {
    /// A sandbox whose wrappers use `compiler`.
    pub fn new(compiler: Compiler) -> Self {
        // A failing test's output then says which compiler it had reached.
        println!("with {}", compiler.cc);
        let sandbox = Self::empty(compiler);
        sandbox.copy_files_of(&repository().join("tests/programs"));
        sandbox
    }

    /// A sandbox without the programs.
    pub fn empty(compiler: Compiler) -> Self {
        Self {
            folder: TempDir::with_prefix("racewarden-test-").unwrap(),
            compiler,
        }
    }

    /// Copies each file of `folder` into the sandbox.
    pub fn copy_files_of(&self, folder: &Path) {
        for entry in fs::read_dir(folder).unwrap() {
            let entry = entry.unwrap();
            fs::copy(entry.path(), self.folder.path().join(entry.file_name())).unwrap();
        }
    }

    /// The absolute path of a file in the sandbox.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file, and the folders above it.
    pub fn write(&self, name: &str, text: &str) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    /// Writes an executable shell script.
    pub fn script(&self, name: &str, body: &str) {
        // Another thread's child could inherit a file that this process has open for writing, and
        // running it would then fail. A copy made by `cp` was never open here.
        let draft = format!("{name}.draft");
        self.write(&draft, &format!("#!/bin/sh\n{body}\n"));
        self.command("cp").args([&draft, name]).run().ok();
        fs::set_permissions(self.path(name), Permissions::from_mode(0o755)).unwrap();
    }

    /// Reads a file.
    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// A command that runs in the sandbox, with Racewarden first on its `PATH` and none of the
    /// settings of whoever runs the tests.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut search_path = bin_folder().as_os_str().to_owned();
        search_path.push(":");
        if let Some(tools) = env::var_os(TOOLS_VARIABLE) {
            search_path.push(tools);
            search_path.push(":");
        }
        search_path.push(env::var_os("PATH").unwrap_or_default());
        let mut command = Command::new(program);
        command
            .current_dir(&self.folder)
            .env_clear()
            .env("PATH", search_path);
        let kept = ["TMPDIR", "CARGO_HOME", "RUSTUP_HOME", "RUSTUP_TOOLCHAIN"];
        command.envs(env::vars_os().filter(|(name, _)| kept.iter().any(|it| name == it)));
        command
            .env("RACEWARDEN_CC", self.compiler.cc)
            .env("RACEWARDEN_CXX", self.compiler.cxx);
        // One cache for all the tests, beside the build's other products.
        let tests = env::current_exe().unwrap();
        command.env(
            "RACEWARDEN_CACHE_DIR",
            tests.with_file_name("racewarden-test-cache"),
        );
        command
    }

    /// A shell command line, which stops at the first failure.
    pub fn shell(&self, line: &str) -> Command {
        let mut command = self.command("sh");
        command.args(["-ec", line]);
        command
    }

    /// Runs a shell command line.
    #[track_caller]
    pub fn sh(&self, line: &str) -> Outcome {
        self.shell(line).run()
    }

    /// The file that `--json results.json` wrote.
    #[track_caller]
    pub fn results(&self) -> Results {
        Results::read(&self.path("results.json"))
    }

    /// Asserts that `command` races on every line marked in `source`, and is clean with an argument.
    #[track_caller]
    pub fn assert_races_unless_ordered(&self, command: &str, source: &str) {
        let line = format!("racewarden run --json results.json -- {command}");
        let outcome = self.sh(&line).exits(66);
        let missing = self.results().sites_missing(&self.path(source));
        assert!(missing.is_empty(), "no race on {missing:?}: {outcome}");
        self.sh(&format!("{line} ordered")).ok();
    }

    /// Asserts that `racewarden run -- COMMAND` finds one data race, whose stacks show every line
    /// marked in `source`.
    #[track_caller]
    pub fn assert_one_race(&self, command: &str, source: &str) -> Outcome {
        let outcome = self
            .sh(&format!("racewarden run --json results.json -- {command}"))
            .exits(66);
        let results = self.results();
        assert_eq!(results.kinds(), ["data-race"], "{outcome}");
        let missing = results.sites_missing(&self.path(source));
        assert!(
            missing.is_empty(),
            "no stack shows lines {missing:?} of {source}: {outcome}"
        );
        outcome
    }
}
