//! What a finding says, and that it arrives whatever becomes of the program.

use racewarden_tests::{Sandbox, compilers};

const HEADING: &str = "error[data-race]";

#[test]
fn a_program_run_by_itself_prints_its_findings_and_exits_66() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox
            .sh("racewarden cc race.c -o race; racewarden cc clean.c -o clean")
            .quiet();
        let outcome = sandbox.sh("env -i ./race").exits(66).prints("finished");
        outcome.says(HEADING).says("total = 1;").says("total = 2;");
        sandbox.sh("env -i ./clean").quiet();
        sandbox.sh("env -i ./clean 7").exits(7);
    }
}

#[test]
fn a_finding_outlasts_its_process() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -g race.c").quiet();
    for ending in ["crash", "abort", "_exit", "exec", "kill"] {
        let outcome = sandbox.assert_one_race(&format!("./a.out {ending}"), "race.c");
        assert_eq!(outcome.says(HEADING).stdout, "");
        sandbox.sh(&format!("./a.out {ending}")).says(HEADING);
    }
}

#[test]
fn under_run_a_process_keeps_its_own_status() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -g race.c").quiet();
    sandbox
        .assert_one_race("sh -c './a.out; echo status $?'", "race.c")
        .prints("status 0");
}

#[test]
fn one_race_is_reported_once() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox.sh("racewarden cc -g -O2 repeated.c").quiet();
        assert_eq!(
            sandbox
                .sh("./a.out")
                .exits(66)
                .stderr
                .matches(HEADING)
                .count(),
            1
        );
        let outcome = sandbox.assert_one_race("sh -c './a.out; ./a.out; ./a.out'", "repeated.c");
        assert_eq!(outcome.stderr.matches(HEADING).count(), 1);
        assert_eq!(sandbox.results().findings()[0]["count"], 3);
    }
}

#[test]
fn a_report_names_threads_locks_and_memory() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox
            .sh("racewarden cc -g details.c -o heap; racewarden cc -g race.c -o global")
            .quiet();
        sandbox
            .assert_one_race("./heap", "details.c")
            .says("thread `main`, holding `right_lock`")
            .says("thread `producer`, holding `left_lock`")
            .says("started at")
            .says("details.c:24");
        let results = sandbox.results();
        let memory = &results.findings()[0]["place"]["memory"];
        assert_eq!(memory["type"], "heap");
        assert_eq!(
            (&memory["size"], &memory["offset"]),
            (&40.into(), &8.into())
        );

        let outcome = sandbox.assert_one_race("./global", "race.c");
        outcome.says("write of `total` (4 bytes) races with an earlier write");
    }
}

#[test]
fn a_stripped_program_gets_offsets_and_a_hint() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -s race.c -o app").quiet();
    sandbox
        .sh("racewarden run --json results.json -- ./app")
        .exits(66)
        .says("app+0x")
        .says("strip");
    assert_eq!(sandbox.results().kinds(), ["data-race"]);
}

#[test]
fn history_sets_how_far_back_the_earlier_stack_is_kept() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -g -O1 distant.c").quiet();
    sandbox.assert_one_race("./a.out 1000000", "distant.c");

    let short = "racewarden run --json results.json --history 1024 -- ./a.out 1000000";
    sandbox
        .sh(short)
        .exits(66)
        .says("stack not kept")
        .says("--history");
    let results = sandbox.results();
    let earlier = &results.findings()[0]["stacks"][1];
    assert_eq!(earlier["thread"], "T1");
    assert_eq!(earlier["frames"], serde_json::json!([]));

    let long = "RACEWARDEN_OPTIONS=history=1024 \
        racewarden run --json results.json --history 8000000 -- ./a.out 5000000";
    sandbox.sh(long).exits(66);
    assert!(
        sandbox
            .results()
            .sites_missing(&sandbox.path("distant.c"))
            .is_empty()
    );
}
