//! Builds the interpreter, and puts a program through Racewarden's commands.

use std::ffi::OsStr;
use std::fmt::{self, Display, Formatter};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::naive::Faults;
use crate::program::{MAX_BLOCKS, MAX_STEPS, MAX_THREADS, Program, STACK_BYTES, STATIC_BYTES};
use crate::verdict;

const INTERPRETER: &str = include_str!("../../programs/differential.c");

/// Not the name that the call sites give, or each finding would search the file for its source lines.
const INPUT_FILE: &str = "input";

/// In seconds. A program takes a small fraction of one.
const TIME_LIMIT: &str = "60";

/// Where a verdict comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// Only this one takes the runtime's fast paths.
    Live,
    Recorded,
    Analysis,
}

impl Check {
    pub const ALL: [Self; 3] = [Self::Live, Self::Recorded, Self::Analysis];
}

/// A verdict that is not the naive detector's.
pub struct Disagreement {
    pub check: Check,
    pub difference: String,
}

impl Display for Disagreement {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let check = match self.check {
            Check::Live => "the live run",
            Check::Recorded => "the recorded run",
            Check::Analysis => "the analysis of the recording",
        };
        write!(out, "in {check}, {}", self.difference)
    }
}

pub struct Harness {
    racewarden: PathBuf,
    folder: TempDir,
}

impl Harness {
    pub fn new(racewarden: &Path) -> Result<Self> {
        let harness = Self {
            racewarden: (racewarden.canonicalize())
                .with_context(|| format!("cannot find {}", racewarden.display()))?,
            folder: TempDir::with_prefix("racewarden-differential-")?,
        };
        let folder = harness.folder.path();
        fs::write(folder.join("interpreter.c"), INTERPRETER)?;
        let limits = [
            ("MAX_STEPS", MAX_STEPS),
            ("MAX_THREADS", MAX_THREADS),
            ("MAX_BLOCKS", MAX_BLOCKS),
            ("STATIC_BYTES", STATIC_BYTES),
            ("STACK_BYTES", STACK_BYTES),
        ];
        // The only line table is the one that the interpreter writes for its call sites. Without
        // builtins, the compiler adds no call of an intercepted function.
        let built = command(&harness.racewarden, folder)
            .env("RACEWARDEN_CC", "gcc")
            .env("RACEWARDEN_CACHE_DIR", folder.join("cache"))
            .args([
                "cc",
                "-fno-sanitize=thread",
                "-O1",
                "-g0",
                "-fno-builtin",
                "-pthread",
            ])
            .args(limits.map(|(name, value)| format!("-D{name}={value}")))
            .args(["interpreter.c", "-o", "interpreter"])
            .output()
            .with_context(|| format!("cannot run {}", racewarden.display()))?;
        let errors = String::from_utf8_lossy(&built.stderr);
        ensure!(
            built.status.success(),
            "cannot build the interpreter:\n{errors}"
        );
        Ok(harness)
    }

    pub fn interpreter(&self) -> PathBuf {
        self.folder.path().join("interpreter")
    }

    /// The first of `checks` whose verdict on `program` is wrong. An analysis needs a recorded run
    /// before it.
    pub fn compare(
        &self,
        program: &Program,
        faults: &Faults,
        checks: &[Check],
    ) -> Result<Option<Disagreement>> {
        let folder = TempDir::new_in(&self.folder)?;
        fs::write(folder.path().join(INPUT_FILE), program.to_string())?;
        for &check in checks {
            if let Some(difference) = self.difference(check, folder.path(), faults)? {
                return Ok(Some(Disagreement { check, difference }));
            }
        }
        Ok(None)
    }

    fn difference(&self, check: Check, folder: &Path, faults: &Faults) -> Result<Option<String>> {
        let json = format!("{check:?}.json");
        let mut racewarden;
        if check == Check::Analysis {
            racewarden = command("timeout", folder);
            racewarden.arg(TIME_LIMIT).arg(&self.racewarden);
            racewarden.args(["analyze", "trace", "--fail-on", "none", "--json", &json]);
        } else {
            racewarden = command(&self.racewarden, folder);
            racewarden.args([
                "run",
                "--timeout",
                TIME_LIMIT,
                "--fail-on",
                "none",
                "--json",
                &json,
            ]);
            racewarden.args((check == Check::Recorded).then_some("--trace=trace"));
            racewarden.arg("--").arg(self.interpreter());
            racewarden.stdin(fs::File::open(folder.join(INPUT_FILE))?);
            // Programs leave threads unjoined on purpose.
            racewarden.env("RACEWARDEN_OPTIONS", "report_thread_leaks=0");
        }
        let output = (racewarden.output()).with_context(|| format!("cannot run {racewarden:?}"))?;
        if !output.status.success() {
            let errors = String::from_utf8_lossy(&output.stderr);
            return Ok(Some(format!(
                "the command failed ({}):\n{errors}",
                output.status
            )));
        }
        let results = serde_json::from_slice(&fs::read(folder.join(json))?)?;
        Ok(verdict::difference(&results, faults))
    }
}

/// A command with none of the settings of whoever runs the test.
fn command(program: impl AsRef<OsStr>, folder: &Path) -> Command {
    let mut command = Command::new(program);
    command.current_dir(folder).stdin(Stdio::null()).env_clear();
    command.envs(env::vars_os().filter(|(name, _)| name == "PATH" || name == "TMPDIR"));
    command
}
