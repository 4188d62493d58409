//! `cargo racewarden` explores each test by itself.

use racewarden_tests::{Compiler, Sandbox, is_usable};

use crate::replay_command;

const LIBRARY: &str = r#"
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

pub fn add_twice(add: fn(&AtomicU32)) {
    let count = AtomicU32::new(0);
    std::thread::scope(|scope| {
        scope.spawn(|| add(&count));
        add(&count);
    });
    assert_eq!(count.into_inner(), 2);
}

pub fn in_two_steps(count: &AtomicU32) {
    count.store(count.load(SeqCst) + 1, SeqCst);
}

#[test]
fn loses_an_update() {
    add_twice(in_two_steps);
}

#[test]
fn loses_none() {
    assert!(std::path::Path::new("Cargo.toml").exists() && std::env::var("CARGO_PKG_NAME").is_ok());
}

#[test]
#[should_panic]
fn panics() {
    panic!();
}

#[test]
#[ignore]
fn ignored() {
    panic!();
}
"#;

#[test]
fn a_failure_names_its_test_and_the_replay_runs_that_one() {
    let sandbox = Sandbox::empty(Compiler::GCC);
    sandbox.write(
        "Cargo.toml",
        "[package]\nname = 'count'\nedition = '2021'\n",
    );
    sandbox.write("src/lib.rs", LIBRARY);
    sandbox.write(
        "src/main.rs",
        "fn main() { count::add_twice(count::in_two_steps) }",
    );
    let explore = |line: &str| sandbox.sh(&format!("cargo racewarden {line} --json results.json"));
    let assert_found = || {
        let results = sandbox.results();
        assert_eq!(results.kinds(), ["program-failure"]);
        assert_eq!(results.findings()[0]["test"], "loses_an_update");
    };

    let outcome = explore("test --explore 300 update")
        .exits(66)
        .prints("left: 1");
    assert_found();
    let line = replay_command(&outcome.stderr).replace(" update", "");
    let replay = sandbox
        .sh(&line)
        .exits(66)
        .says(", 1 schedule,")
        .says("doctests are not explored");
    assert!(!replay.stderr.contains("diverged"), "{replay}");

    let others = "cargo racewarden test --lib --explore 2 -- --skip update";
    assert_eq!(
        sandbox
            .sh(others)
            .ok()
            .says("no findings in 4 processes, 4 schedules")
            .stdout,
        ""
    );
    explore("test --explore 2 absent")
        .exits(2)
        .says("no test to explore");
    explore("test --explore 2 --doc")
        .exits(2)
        .says("doctests are not explored");
    explore("run --explore 300").exits(66).says("src/lib.rs:10");

    if is_usable("cargo-nextest") {
        explore("nextest --explore 300 update").exits(66);
        assert_found();
    }
}
