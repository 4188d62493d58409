//! What only the running process can tell of a finding: its command, its test, and the calls that the
//! runtime's own stacks lack.

use std::collections::BTreeMap;
use std::hash::Hasher;

use fnv::FnvHasher;
use serde::{Deserialize, Serialize};

use super::parts::{RawStack, ThreadNumber};

/// It is empty for a trace, and in the journals of older runtimes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Live {
    /// The process.
    pub process: Option<RawProcess>,
    /// Where these threads are, with the calls that led into a prebuilt library.
    pub unwound_events: BTreeMap<ThreadNumber, RawStack>,
    /// Where these threads were started, with the calls that led into a prebuilt library.
    pub unwound_starts: BTreeMap<ThreadNumber, RawStack>,
}

impl Live {
    /// Whether it says nothing.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// How a process was started, and which test it is running.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RawProcess {
    /// Its command line.
    pub arguments: Vec<String>,
    /// The absolute path of its program.
    pub executable: String,
    /// Its current folder.
    pub folder: String,
    /// Its parent's process id.
    pub parent: u32,
    /// The current test. One of libtest's is not here, since the stacks tell which it is.
    pub test: Option<(Harness, String)>,
    /// The process that ctest started, if this is it or descends from it.
    pub under_ctest: Option<CtestChild>,
}

/// What knows the name of the current test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Harness {
    /// cargo-nextest.
    Nextest,
    /// GoogleTest.
    GoogleTest,
    /// Catch2.
    Catch2,
    /// pytest.
    Pytest,
}

/// A process that ctest has started. ctest does not tell a test its name, so this is matched against
/// ctest's list.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct CtestChild {
    /// The path of ctest.
    pub ctest: String,
    /// The top folder of the tests.
    pub build_folder: String,
    /// The value of ctest's `-C`.
    pub configuration: Option<String>,
    /// The child's command line.
    pub arguments: Vec<String>,
    /// The child's current folder.
    pub folder: String,
    /// The [hash](Self::hash) of each `NAME=VALUE` of the child's. The values may be secret.
    pub environment: Vec<u64>,
}

impl CtestChild {
    /// What [`Self::environment`] has for an entry.
    pub fn hash(entry: &str) -> u64 {
        let mut hasher = FnvHasher::default();
        hasher.write(entry.as_bytes());
        hasher.finish()
    }
}

impl RawProcess {
    /// The arguments that start pytest, if this process is pytest and not a program that a test runs.
    pub fn pytest(&self) -> Option<&[String]> {
        let is_pytest = |it: &String| matches!(it.rsplit('/').next(), Some("pytest" | "py.test"));
        Some(&self.arguments[..=self.arguments.iter().position(is_pytest)?])
    }
}
