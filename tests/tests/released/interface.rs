//! What programs and their builds rely on: symbols, the header, flags and the runtime's options.

use std::fs;

use racewarden_tests::{Run, repository};

use crate::{entries, sandbox_with};

/// What `describe.sh` says of today's `part`.
fn describe(part: &str) -> Vec<String> {
    let sandbox = sandbox_with("");
    let header = repository().join("include/racewarden.h");
    fs::copy(header, sandbox.path("racewarden.h")).unwrap();
    let outcome = sandbox.sh(&format!("bash -e describe.sh {part}")).quiet();
    outcome.stdout.lines().map(String::from).collect()
}

/// Asserts that today's `part` has every line of the released one. It may have more.
#[track_caller]
fn assert_kept(part: &str) {
    let today = describe(part);
    let mut lost = entries(&format!("interface/{part}.txt"));
    lost.retain(|line| !today.contains(line));
    assert!(lost.is_empty(), "gone from the {part}: {lost:#?}");
}

/// Asserts that today's `part` has every line of the released one, in the same order.
#[track_caller]
fn assert_kept_in_order(part: &str) {
    let today = describe(part);
    let mut rest = today.iter();
    for line in entries(&format!("interface/{part}.txt")) {
        let is_kept = rest.any(|it| *it == line);
        assert!(is_kept, "`{line}` is gone or has moved: {today:#?}");
    }
}

#[test]
fn the_archive_defines_every_symbol_with_the_same_binding() {
    assert_kept("archive");
}

#[test]
fn executables_export_every_symbol() {
    let exported = describe("exports");
    for line in entries("interface/archive.txt") {
        let (_, name) = line.split_once(' ').unwrap();
        assert!(exported.iter().any(|it| it == name), "{name} is gone");
    }
}

#[test]
fn every_annotation_keeps_its_weak_entry() {
    assert_kept("annotations");
}

#[test]
fn the_header_keeps_its_macros_and_declarations() {
    assert_kept("header");
}

#[test]
fn every_flag_is_still_printed() {
    assert_kept_in_order("flags");
}

/// A program carries its runtime, so one that the release built must understand today's commands.
#[test]
fn a_checked_process_is_handed_the_same_environment_and_files() {
    assert_kept_in_order("environment");
}

#[test]
fn the_runtime_takes_every_option_from_both_variables() {
    let sandbox = sandbox_with("faults");
    sandbox.write("empty", "");
    for variable in ["TSAN_OPTIONS", "RACEWARDEN_OPTIONS"] {
        let run = |setting: &str| sandbox.command("./faults").env(variable, setting).run();
        run("no_such_key=1").ok().says("has no meaning");
        run("lockset=perhaps").exits(2).says(variable);
        for line in entries("interface/options.txt") {
            let (key, values) = line.split_once(' ').unwrap();
            for value in values.split(' ') {
                let outcome = run(&format!("{key}={value}")).ok();
                assert!(!outcome.stderr.contains(key), "{key}={value}: {outcome}");
            }
        }
    }
}

#[test]
fn the_runtime_reads_the_variables_that_the_commands_set() {
    let sandbox = sandbox_with("faults steps");
    let line = "mkdir journal
        RACEWARDEN_JOURNAL_DIR=$PWD/journal RACEWARDEN_TRACE_FILE=$PWD/trace ./faults race
        cat journal/*";
    let journal = sandbox.sh(line).quiet();
    journal.prints(r#"{"Started":{"version":2,"#);
    sandbox.sh("racewarden analyze trace").exits(66);

    let line =
        "RACEWARDEN_SCHEDULE=s1-0000000000000001-00000000 RACEWARDEN_SCHEDULE_STEPS=5 ./steps";
    sandbox.sh(line).says("cut short");
}
