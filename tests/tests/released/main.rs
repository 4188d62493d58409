//! What was released must keep working. `README.md` in this folder says how the data was made.

mod commands;
mod formats;
mod interface;

use std::fs;
use std::path::PathBuf;

use racewarden_tests::{Compiler, Run, Sandbox, bin_folder, repository};

/// Names a folder of other commands, such as the release's, to build the programs with.
const BUILDER_VARIABLE: &str = "RACEWARDEN_TEST_BUILDER_DIR";

/// A file of this folder.
fn data(name: &str) -> PathBuf {
    repository().join("tests/tests/released").join(name)
}

/// The lines of a file of this folder, less its comments.
fn entries(name: &str) -> Vec<String> {
    let text = fs::read_to_string(data(name)).unwrap();
    let lines = text.lines().filter(|line| !line.starts_with("# "));
    let entries: Vec<_> = lines.map(String::from).collect();
    assert!(!entries.is_empty(), "{name} is empty");
    entries
}

/// A sandbox with the sources, scripts and samples, in which `programs` have been built.
fn sandbox_with(programs: &str) -> Sandbox {
    let sandbox = Sandbox::empty(Compiler::GCC);
    for folder in ["programs", "samples"] {
        sandbox.copy_files_of(&data(folder));
    }
    let builder = std::env::var_os(BUILDER_VARIABLE).unwrap_or_else(|| bin_folder().into());
    let line = format!("PATH=$BUILDER:$PATH sh -e build.sh {programs}");
    sandbox.shell(&line).env("BUILDER", builder).run().quiet();
    sandbox
}
