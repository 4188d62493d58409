//! End-to-end tests of `--explore` and `--replay`. The verdicts on programs are in
//! `fixtures/explore`.

mod cargo;
mod litmus;
mod outside;
mod replay;
mod run;

use racewarden_tests::{Sandbox, repository};

/// Builds `source`, whose file is called `name`, as `a.out`.
fn build(name: &str, source: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.write(name, source);
    let compiler = match name.rsplit_once('.').unwrap().1 {
        "c" => "cc -pthread",
        "cpp" => "c++ -std=c++20 -pthread",
        _ => "rustc --edition 2021",
    };
    sandbox
        .sh(&format!("racewarden {compiler} -g {name} -o a.out"))
        .ok();
    sandbox
}

fn build_fixture(name: &str) -> Sandbox {
    let path = repository().join("fixtures/explore").join(name);
    build(name, &std::fs::read_to_string(path).unwrap())
}

/// The token of the first finding in `results.json`.
fn token(sandbox: &Sandbox) -> String {
    sandbox.results().findings()[0]["replay"]
        .as_str()
        .unwrap()
        .into()
}

/// The command that a run says will replay its failure.
fn replay_command(stderr: &str) -> &str {
    let mut lines = stderr.lines();
    lines
        .find_map(|line| line.strip_prefix("to replay this schedule: "))
        .unwrap()
}
