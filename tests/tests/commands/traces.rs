//! `--trace`, `analyze` and `convert`. The fixtures check that a recording has its run's findings.

use std::fs;

use racewarden_tests::Sandbox;

const RACY: &str = "T0|fork(T1)|1\nT0|w(x)|2\nT1|r(x)|3\n";
const CLEAN: &str = "T0|w(x)|2\nT0|fork(T1)|1\nT1|r(x)|3\n";

fn with_traces() -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.write("racy", RACY);
    sandbox.write("clean", CLEAN);
    sandbox
}

/// A sandbox in which `./recorded MODE` is built.
fn with_program() -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox
        .sh("racewarden cc -g -pthread recorded.c -o recorded")
        .ok();
    sandbox
}

#[test]
fn analyze_judges_as_run_does() {
    let sandbox = with_traces();
    (sandbox.sh("racewarden analyze clean").ok()).says("no findings in 3 events");
    (sandbox
        .sh("gzip <racy | racewarden analyze --json results.json clean -")
        .exits(66))
    .says("read of `x` races with an earlier write");
    let results = sandbox.results().0;
    assert_eq!(results["stats"]["events"], 6);
    assert_eq!(results["stats"]["racy_variables"], 1);
    sandbox.sh("racewarden gate results.json").exits(66);
    sandbox
        .sh("racewarden gate --write-baseline known results.json")
        .ok();
    sandbox.write("rules", "race:^x$\n");
    for option in [
        "--baseline known",
        "--suppressions rules",
        "--fail-on deadlock",
    ] {
        sandbox
            .sh(&format!("racewarden analyze {option} racy"))
            .ok();
    }
}

#[test]
fn a_trace_that_cannot_be_read_fails_whatever_the_others_show() {
    let sandbox = with_traces();
    sandbox.write("bad", &format!("{RACY}T1|poke(x)|4\n"));
    sandbox.write("empty", "");
    for (traces, message, findings) in [
        ("bad", "bad:4: `poke` is no operation", 1),
        ("clean empty", "empty: the trace is empty", 0),
        ("absent racy", "cannot read absent", 1),
    ] {
        let line = format!("racewarden analyze --json results.json {traces}");
        sandbox.sh(&line).exits(2).says(message);
        assert_eq!(sandbox.results().findings().len(), findings);
        assert_eq!(sandbox.results().0["complete"], false);
    }
    sandbox.sh("racewarden analyze --json racy racy").exits(2);
    assert_eq!(sandbox.read("racy"), RACY);
}

#[test]
fn convert_replaces_a_file_only_with_a_whole_conversion() {
    let sandbox = with_traces();
    sandbox.write("bad", "T0|w(x)|2\nT1|poke(x)|4\n");
    sandbox.sh("racewarden convert racy -o out").quiet();
    for line in [
        "bad -o out",
        "absent -o out",
        "out -o out",
        "racy -o /dev/full",
    ] {
        sandbox.sh(&format!("racewarden convert {line}")).exits(2);
    }
    assert_eq!(
        sandbox.read("out").lines().nth(1),
        Some(r#"{"thread":"T0","op":"write","target":"x","at":"<location>:2"}"#)
    );
    sandbox
        .sh("racewarden convert - <out | racewarden analyze -")
        .exits(66);
}

#[test]
fn a_recording_names_its_sites_without_the_program_however_that_ends() {
    let sandbox = with_program();
    for mode in ["race", "race-kill", "race-crash"] {
        let line = format!("racewarden run --trace {mode}.t -- ./recorded {mode}");
        sandbox.sh(&line).exits(66);
    }
    sandbox
        .sh("racewarden run --trace killed.t -- ./recorded kill")
        .exits(137);
    sandbox.sh("rm recorded recorded.c").ok();
    for (mode, is_complete) in [("race", true), ("race-kill", false), ("race-crash", false)] {
        (sandbox
            .sh(&format!("racewarden analyze --json results.json {mode}.t"))
            .exits(66))
        .says("write of `total` (4 bytes) races")
        .says("adder: add (recorded.c:");
        assert_eq!(sandbox.results().0["complete"], is_complete);
    }
    sandbox
        .sh("racewarden analyze killed.t")
        .exits(2)
        .says("killed.t is truncated");
    sandbox.sh("racewarden convert race-kill.t -o cut").exits(2);
    sandbox
        .sh("racewarden analyze --fail-on none cut")
        .exits(2)
        .says("is truncated");
}

#[test]
fn analyses_can_be_added_afterwards_and_those_of_the_run_stay() {
    let sandbox = with_program();
    sandbox
        .sh("RACEWARDEN_OPTIONS=trace=t ./recorded locks")
        .quiet();
    sandbox.sh("racewarden analyze t").ok();
    for (option, kind) in [
        ("--lockset", "lockset-violation"),
        ("--lock-order strict", "lock-order-inversion"),
    ] {
        sandbox
            .sh(&format!(
                "racewarden run {option} --trace own -- ./recorded locks"
            ))
            .exits(66);
        for traces in [&format!("{option} t"), "own"] {
            sandbox
                .sh(&format!("racewarden analyze --json results.json {traces}"))
                .exits(66);
            assert_eq!(sandbox.results().kinds(), [kind]);
        }
    }
    (sandbox
        .sh("RACEWARDEN_OPTIONS=trace=t ./recorded locks")
        .ok())
    .says("recording in");
}

#[test]
fn each_process_has_its_own_file_and_an_earlier_runs_are_removed() {
    let sandbox = with_program();
    sandbox
        .sh("racewarden run --trace 'a t' -- ./recorded fork")
        .exits(66);
    // The parent, its child, and the program that the child becomes.
    for (file, kinds) in [
        ("a t", &[][..]),
        ("a t.1", &["use-after-free"]),
        ("a t.2", &[]),
    ] {
        sandbox.sh(&format!("racewarden analyze --json results.json '{file}'"));
        assert_eq!(sandbox.results().kinds(), kinds);
        assert_eq!(sandbox.results().0["complete"], true);
    }
    sandbox.write("a t.3", "notes");
    sandbox
        .sh("racewarden run --trace 'a t' -- ./recorded locks")
        .ok();
    sandbox.sh("echo a?t*").prints("a t a t.3\n");
}

#[test]
fn a_full_disk_is_reported_and_leaves_the_program_alone() {
    let sandbox = with_program();
    (sandbox
        .sh("racewarden run --trace /dev/full -- ./recorded long")
        .exits(7))
    .says("cannot write the trace /dev/full: No space left on device")
    .prints("done\n");
    (sandbox
        .sh("ulimit -f 600; RACEWARDEN_OPTIONS=trace=t ./recorded long")
        .exits(7))
    .says("cannot write the trace")
    .prints("done\n");
    assert!(fs::metadata(sandbox.path("t")).unwrap().len() > 100_000);
    sandbox
        .sh("racewarden analyze t")
        .exits(2)
        .says("t is truncated");
    (sandbox
        .sh("racewarden run --trace absent/t -- ./recorded long")
        .exits(2))
    .says("cannot write the trace absent/t");
}
