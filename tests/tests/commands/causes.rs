//! How the findings of one cause are shown, and how a debugger stops at one.

use racewarden_tests::{Sandbox, is_usable, repository};

const MESSAGE: &str = "the store at relaxed_store.c:21 is relaxed; the load at relaxed_store.c:29 read its \
    value with acquire; make the store a release";

fn built() -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.copy_files_of(&repository().join("fixtures/causes"));
    sandbox.sh("racewarden cc -g relaxed_store.c").quiet();
    sandbox
}

#[test]
fn one_mistake_is_one_full_report_in_text_and_every_race_elsewhere() {
    let sandbox = built();
    for line in [
        "racewarden run --json results.json -- ./a.out",
        "./a.out",
        "racewarden report results.json >&2; exit 66",
        "racewarden gate results.json >&2",
    ] {
        let outcome = sandbox
            .sh(line)
            .exits(66)
            .says(MESSAGE)
            .says("21 |   atomic_store_explicit");
        let counts = [
            "-->",
            "error[data-race]",
            "same cause as above (relaxed_store.c:21)",
        ];
        assert_eq!(
            counts.map(|it| outcome.stderr.matches(it).count()),
            [1, 3, 2],
            "{outcome}"
        );
    }
    assert_eq!(sandbox.results().findings().len(), 3);
    let sarif = sandbox
        .sh("racewarden report --format sarif results.json")
        .ok();
    assert_eq!(sarif.stdout.matches("\"ruleId\"").count(), 3);
    let html = sandbox
        .sh("racewarden report --format html results.json")
        .ok();
    assert_eq!(html.stdout.matches("class=\"finding follows\"").count(), 2);
}

#[test]
fn a_recording_gives_the_same_cause_as_json_lines_too() {
    let sandbox = built();
    sandbox
        .sh("racewarden run --trace trace -- ./a.out")
        .exits(66);
    sandbox
        .sh("racewarden convert trace | racewarden analyze -")
        .exits(66)
        .says(MESSAGE);
}

#[test]
fn a_debugger_stops_on_the_racing_thread_and_the_program_goes_on() {
    if !is_usable("gdb") {
        return;
    }
    let line =
        "gdb -q -batch -ex 'break __tsan_on_report' -ex run -ex bt -ex delete -ex continue ./a.out";
    let outcome = built().sh(line).ok().prints("exited with code 0102");
    let is_racing_frame =
        |line: &str| line.starts_with('#') && line.ends_with("relaxed_store.c:31");
    assert!(outcome.stdout.lines().any(is_racing_frame), "{outcome}");
}
