//! End-to-end tests of `racewarden rustc` and `cargo racewarden`. The Cargo projects that they build
//! are in `tests/projects`.

mod cargo;
mod rustc;
mod sysroot;

use racewarden_tests::{Compiler, Results, Run, Sandbox, repository};
use serde_json::Value;

/// A sandbox that holds a copy of the file or the folder's contents at `path` in the checkout.
fn sandbox_with(path: &str) -> Sandbox {
    let sandbox = Sandbox::empty(Compiler::GCC);
    let mut source = repository().join(path);
    if source.is_dir() {
        source.push(".");
    }
    sandbox
        .command("cp")
        .arg("-r")
        .arg(source)
        .arg(".")
        .run()
        .ok();
    sandbox
}

/// The functions in each of a finding's two accesses that are not a library's, innermost first.
fn own_functions(finding: &Value) -> Vec<Vec<&str>> {
    let stacks = finding["stacks"].as_array().unwrap().iter();
    stacks.take(2).map(own_functions_in).collect()
}

fn own_functions_in(stack: &Value) -> Vec<&str> {
    let frames = stack["frames"].as_array().unwrap().iter();
    let own = frames.filter(|frame| frame["library"] != true);
    own.map(|it| it["function"].as_str().unwrap()).collect()
}

/// The tests that the findings name, sorted and without repeats.
fn tests_named(results: &Results) -> Vec<&str> {
    let findings = results.findings().iter();
    let mut tests: Vec<_> = findings
        .map(|it| it["test"].as_str().unwrap_or(""))
        .collect();
    tests.sort_unstable();
    tests.dedup();
    tests
}
