//! The tests that findings are put down to, under each test runner.

use racewarden_tests::{Outcome, Sandbox, has_package, is_usable, is_usable_python_module};

const RUN: &str = "racewarden run --json results.json";

/// The tests of the first finding.
fn tests(sandbox: &Sandbox) -> Vec<String> {
    let finding = &sandbox.results().0["findings"][0];
    assert_eq!(finding["test"], finding["tests"][0]);
    serde_json::from_value(finding["tests"].clone()).unwrap()
}

/// Asserts that the run ends with a command for `test`, and that this finds a race in that test alone.
#[track_caller]
fn assert_reruns(sandbox: &Sandbox, outcome: &Outcome, test: &str) {
    let output = format!("{}{}", outcome.stdout, outcome.stderr);
    let mut from_test = (output.lines()).skip_while(|it| *it != format!("  {test}: 1 data-race"));
    let command = from_test.nth(1).unwrap_or_else(|| panic!("{outcome}"));
    sandbox
        .sh(&command.replace("racewarden run", RUN))
        .exits(66);
    assert_eq!(tests(sandbox), [test], "{command}");
}

#[track_caller]
fn assert_in_order(outcome: &Outcome, parts: &[&str]) {
    let mut rest = outcome.stdout.as_str();
    for part in parts {
        let after = rest.split_once(part).map(|it| it.1);
        rest = after.unwrap_or_else(|| panic!("`{part}` is out of order: {outcome}"));
    }
}

fn with_clash() -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -g clash.c -o clash").quiet();
    sandbox
}

#[test]
fn ctests_tests_are_named_while_they_run_and_can_be_failed() {
    if !is_usable("ctest") {
        return;
    }
    let sandbox = with_clash();
    let program = sandbox.path("clash");
    let add = |name, argument| format!("add_test({name} {} {argument})\n", program.display());
    let list = [
        add("a+b", "loud 1"),
        add("calm", "calm"),
        add("a+b+c", "loud 2"),
    ];
    sandbox.write("build/CTestTestfile.cmake", "subdirs(unit)");
    sandbox.write("build/unit/CTestTestfile.cmake", &list.concat());

    let ctest = "-- ctest --test-dir build";
    let outcome = sandbox.sh(&format!("{RUN} {ctest} 2>&1")).exits(66);
    assert_eq!(tests(&sandbox), ["a+b", "a+b+c"]);
    assert_eq!(sandbox.results().findings()[0]["command"][2], "1");
    let further = "the test `a+b+c` also ran into the data-race at clash.h:";
    assert_in_order(
        &outcome,
        &[
            "Start 1",
            "= test: a+b\n",
            "Test #1",
            "Start 3",
            further,
            "Test #3",
            "100% tests",
        ],
    );
    let log = sandbox.read("build/Testing/Temporary/LastTest.log");
    assert!(log.contains("a+b+c"), "{log}");

    let junit = sandbox.sh("racewarden report --format junit results.json");
    let junit = junit.prints(r#"name="a+b+c" classname="racewarden.test""#);
    junit.prints(r#"classname="racewarden.data-race""#);
    let page = sandbox.sh("racewarden report --format html results.json");
    page.prints("2 tests with findings")
        .prints("--test-dir build -R");

    sandbox
        .sh("racewarden gate --write-baseline known results.json")
        .ok();
    assert_reruns(&sandbox, &outcome, "a+b");
    let failed = sandbox.sh(&format!("{RUN} --fail-tests {ctest}")).exits(66);
    failed.prints("2 tests failed out of 3");
    let known = sandbox
        .sh(&format!("{RUN} --fail-tests --baseline known {ctest}"))
        .ok();
    assert!(!known.stderr.contains("with findings"), "{known}");
}

#[test]
fn a_command_stands_in_for_a_test_unless_it_is_the_runs_own() {
    let sandbox = with_clash();
    let script = r#"./clash calm; mkdir in; cd in; ../clash loud "it's"; true"#;
    sandbox.script("check", script);
    let outcome = sandbox.sh(&format!("{RUN} -- ./check")).exits(66);
    let outcome = outcome.says("= command: ../clash loud it's");
    let mut list = (outcome.stderr.lines()).skip_while(|it| *it != "commands with findings:");
    sandbox.sh(list.nth(2).unwrap()).exits(66);

    let alone = sandbox.sh(&format!("{RUN} -- ./clash loud")).exits(66);
    assert!(!alone.stderr.contains("command"), "{alone}");
    assert_eq!(sandbox.results().findings()[0]["command"][1], "loud");
}

#[test]
fn googletests_tests_are_named_and_a_deadlock_says_what_it_stopped() {
    if !has_package("libgtest-dev", "/usr/include/gtest/gtest.h") {
        return;
    }
    let sandbox = Sandbox::default();
    sandbox
        .sh("racewarden c++ -g1 google_tests.cpp -lgtest_main -lgtest")
        .quiet();
    let line = format!("{RUN} -- ./a.out '--gtest_filter=-Waits.*' 2>&1");
    let outcome = sandbox.sh(&line).exits(66);
    let racy = ["Stats.counts_hits", "All/Sizes.fill/1", "All/Sizes.fill/2"];
    assert_eq!(tests(&sandbox), racy);
    assert_in_order(&outcome, &["error[data-race]", "OK ] Stats.counts_hits"]);
    assert_reruns(&sandbox, &outcome, racy[2]);

    let stuck = sandbox.sh(&format!("{RUN} -- ./a.out '--gtest_filter=Waits.*'"));
    (stuck.exits(66))
        .says("`--gtest_filter=-Waits.for_itself` leaves this one out")
        .says("Waits.for_itself: 1 deadlock; the deadlock kept any later tests from running");
}

#[test]
fn catch2s_tests_are_named() {
    if !has_package("catch2", "/usr/include/catch2/catch.hpp") {
        return;
    }
    let sandbox = Sandbox::default();
    sandbox
        .sh("racewarden c++ -g1 catch_tests.cpp -lCatch2WithMain")
        .quiet();
    let outcome = sandbox.sh(&format!("{RUN} -- ./a.out")).exits(66);
    assert_eq!(tests(&sandbox), ["counts hits, twice [sic]", "resets"]);
    assert_reruns(&sandbox, &outcome, "counts hits, twice [sic]");
}

#[test]
fn pytests_tests_are_named() {
    let Some(python) = is_usable_python_module("pytest") else {
        return;
    };
    let sandbox = with_clash();
    let test = "\
import pytest, subprocess
@pytest.mark.parametrize('mode', ['calm', 'loud'])
def test_mode(mode): subprocess.run(['./clash', mode])";
    sandbox.write("test_clash.py", test);
    let outcome = sandbox
        .sh(&format!("{RUN} -- {python} -m pytest"))
        .exits(66);
    assert_eq!(tests(&sandbox), ["test_clash.py::test_mode[loud]"]);
    outcome.says("-m pytest 'test_clash.py::test_mode[loud]'");
}

#[test]
fn libtests_tests_are_named_and_its_own_thread_and_lock_stay_out() {
    let sandbox = Sandbox::default();
    sandbox
        .sh("racewarden rustc --edition 2021 -g --test harness.rs")
        .ok();
    let outcome = sandbox.sh(&format!("{RUN} -- ./harness racy --test-threads 1"));
    assert_eq!(tests(&sandbox), ["racy_first", "racy_second"]);
    assert_reruns(&sandbox, &outcome, "racy_second");

    for (test, threads) in [("sender_kept", 1), ("crossed", 2)] {
        let stuck = sandbox.sh(&format!("{RUN} -- ./harness {test}")).exits(66);
        let report = stuck.stderr.split("\n\n").next().unwrap();
        let headline = report.lines().nth(1).unwrap();
        assert!(headline.contains("--> harness.rs:"), "{stuck}");
        assert!(report.lines().count() <= 32, "{stuck}");
        for noise in ["/rustc/", "`main`", "the lock at"] {
            assert!(!report.contains(noise), "{stuck}");
        }
        let waiters = &sandbox.results().0["findings"][0]["waiters"];
        assert_eq!(waiters.as_array().unwrap().len(), threads);
        stuck.says(&format!("`--skip {test}` leaves this one out"));
    }
}
