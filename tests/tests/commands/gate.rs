//! `racewarden gate`, baselines, and the results of many runs.

use racewarden_tests::{Results, Sandbox, repository};
use serde_json::json;

const GATE: &str = "racewarden gate --baseline known";

/// Builds `source` as `race.c` in a checkout of its own, and runs it into `FOLDER.json`.
fn run_in(sandbox: &Sandbox, folder: &str, source: &str) {
    sandbox.write(&format!("{folder}/race.c"), source);
    sandbox.write(&format!("{folder}/in_turn.h"), &sandbox.read("in_turn.h"));
    let run = format!("racewarden run --json ../{folder}.json -- ./a.out");
    sandbox
        .sh(&format!("cd {folder}; racewarden cc -g race.c; {run}"))
        .exits(66);
}

#[test]
fn a_baseline_outlasts_edits_and_only_a_new_race_fails() {
    let sandbox = Sandbox::default();
    let original = sandbox.read("race.c");
    run_in(&sandbox, "monday", &original);
    sandbox
        .sh("racewarden gate monday.json")
        .exits(66)
        .prints("`total`");
    sandbox
        .sh("racewarden gate --write-baseline known monday.json")
        .quiet();

    let moved = format!("// Two more\n// lines.\n{original}")
        .replace("  total = 2;", "  puts(\"one inside\");\n  total = 2;")
        .replace("in_turn(first, second)", "in_turn(second, first)");
    run_in(&sandbox, "tuesday", &moved);
    let outcome = sandbox.sh(&format!("{GATE} tuesday.json")).quiet();
    outcome.prints("gate passed: 0 new, 1 known, 0 no longer seen");
    sandbox
        .sh("racewarden gate --write-baseline again tuesday.json")
        .quiet();
    assert_eq!(sandbox.read("again"), sandbox.read("known"));
    let outcome = sandbox
        .sh("racewarden run --baseline known -- tuesday/a.out")
        .ok();
    assert!(!outcome.says("1 known").stderr.contains("error["));

    let worse = moved
        .replace("int total;", "int total;\nlong extra;")
        .replace("  total = 1;", "  extra = 1;\n  total = 1;")
        .replace("  total = 2;", "  extra = 2;\n  total = 2;");
    run_in(&sandbox, "wednesday", &worse);
    let outcome = sandbox.sh(&format!("{GATE} wednesday.json")).exits(66);
    let outcome = outcome
        .prints("write of `extra`")
        .prints("gate failed: 1 new, 1 known");
    assert_eq!(outcome.stdout.matches("error[").count(), 1, "{outcome}");
    sandbox
        .sh("racewarden run --baseline known -- wednesday/a.out")
        .exits(66);

    sandbox
        .sh("racewarden gate --write-baseline known wednesday.json")
        .quiet();
    sandbox
        .sh(&format!(
            "{GATE} --write-baseline known --keep-unseen monday.json"
        ))
        .quiet();
    let outcome = sandbox.sh(&format!("{GATE} monday.json")).quiet();
    outcome.prints("`extra = 1;`").prints("1 no longer seen");
}

#[test]
fn fail_on_chooses_the_kinds() {
    let sandbox = Sandbox::default();
    sandbox
        .sh("racewarden run --json a.json --fail-on none race.c")
        .ok()
        .says("error[data-race]");
    for (kinds, code) in [
        ("deadlock,thread-leak", 0),
        ("deadlock,data-race", 66),
        ("races", 2),
    ] {
        sandbox
            .sh(&format!("racewarden gate --fail-on {kinds} a.json"))
            .exits(code);
    }
}

#[test]
fn shards_and_their_processes_merge_with_duplicates_counted() {
    let sandbox = Sandbox::default();
    sandbox.write("Makefile", "check: a b c\na b c:\n\t./a.out\n");
    sandbox
        .sh("racewarden cc -g race.c; mkdir -p all/1 all/2")
        .quiet();
    sandbox
        .sh("racewarden run --json all/1/r.json -- make -j3")
        .exits(66);
    sandbox
        .sh("racewarden run --json all/2/r.json -- ./a.out")
        .exits(66);
    let outcome = sandbox.sh("racewarden gate --expect-files 2 all").exits(66);
    outcome
        .prints("found in 4 processes")
        .prints("1 new, in 2 results files");
    sandbox
        .sh("racewarden gate --expect-files 3 all")
        .exits(2)
        .says("found 2");
}

#[test]
fn the_gate_fails_closed() {
    let sandbox = Sandbox::default();
    sandbox
        .sh("racewarden cc clean.c; racewarden run --json good.json -- ./a.out")
        .ok();
    sandbox.sh("racewarden gate good.json").quiet();
    sandbox
        .sh("racewarden run --json nothing.json -- true")
        .exits(2);
    sandbox
        .sh("racewarden run --json slow.json --timeout 0.1 -- sleep 60")
        .exits(124);
    let good = sandbox.read("good.json");
    sandbox.write("empty.json", "");
    sandbox.write("cut.json", &good[..good.len() / 2]);
    sandbox.write(
        "newer.json",
        &good.replace("\"version\": 1", "\"version\": 2"),
    );
    sandbox.write("other.json", "[1, 2, 3]");
    sandbox.write("silent.json", r#"{"version": 1, "findings": []}"#);
    sandbox.write("folder/log.txt", "");
    for (name, cause) in [
        ("absent.json", "No such file"),
        ("empty.json", "it is empty"),
        ("cut.json", "it is truncated"),
        ("newer.json", "version 2"),
        ("other.json", "no results file"),
        ("silent.json", "does not say that its run was complete"),
        ("folder", "holds no results file"),
        ("nothing.json", "no instrumented process ran"),
        ("slow.json", "timed out"),
    ] {
        for options in ["", "--write-baseline known"] {
            let line = format!("racewarden gate {options} good.json {name}");
            sandbox.sh(&line).exits(2).says(name).says(cause);
        }
    }
    sandbox
        .sh(&format!("{GATE} good.json"))
        .exits(2)
        .says("cannot read the baseline known");
}

#[test]
fn a_deadlock_that_is_accepted_is_still_no_pass() {
    let sandbox = Sandbox::default();
    let sample = Results::read(&repository().join("crates/report/tests/data/locks-v1.json"));
    let started = json!({"Started": {"version": 2, "pid": 1, "program": "bank"}});
    let found = json!({"Resolved": {"id": 0, "finding": sample.findings()[1]}});
    sandbox.write("journal", &format!("{started}\n{found}\n"));
    sandbox.write(
        "known",
        sample.findings()[1]["fingerprint"].as_str().unwrap(),
    );
    sandbox.write("rules", "deadlock:close_day");
    // A test driver that takes no notice of its child's status.
    sandbox.script("driver", r#"cp journal "$RACEWARDEN_JOURNAL_DIR""#);
    for (options, code) in [
        ("", 66),
        ("--baseline known", 2),
        ("--fail-on none", 2),
        ("--suppressions rules", 2),
    ] {
        let run = format!("racewarden run --json results.json {options} -- ./driver");
        sandbox.sh(&run).exits(code).says("deadlock");
        sandbox
            .sh(&format!("racewarden gate {options} results.json"))
            .exits(code);
    }
}
