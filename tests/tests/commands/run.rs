//! `racewarden run`: exit codes, the results file, signals and stray processes.

use racewarden_tests::{Running, Sandbox};
use rustix::process::Signal;

const RUN: &str = "racewarden run --json results.json";

fn built(source: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.sh(&format!("racewarden cc -g {source}")).quiet();
    sandbox
}

#[track_caller]
fn assert_incomplete(sandbox: &Sandbox, reason: &str) {
    let json = sandbox.results().0;
    assert_eq!(
        (&json["complete"], &json["incomplete"]),
        (&false.into(), &reason.into())
    );
}

#[test]
fn a_clean_program_keeps_its_streams_and_its_status() {
    let sandbox = built("clean.c");
    let outcome = sandbox.sh(&format!("echo hello | {RUN} -- ./a.out")).ok();
    assert_eq!(outcome.stdout, "hello\n");
    assert_eq!(outcome.stderr, "racewarden: no findings in 1 process\n");
    assert_eq!(sandbox.results().0["complete"], true);

    sandbox.sh(&format!("{RUN} -- ./a.out 7")).exits(7);
    sandbox
        .sh(&format!("rm results.json; {RUN} -- ./a.out kill"))
        .exits(137)
        .says("SIGKILL");
    assert!(sandbox.results().findings().is_empty());
}

#[test]
fn a_run_that_checks_nothing_does_not_pass() {
    let sandbox = Sandbox::default();
    sandbox.sh("gcc -pthread race.c").ok();
    for command in ["./a.out", "false"] {
        let outcome = sandbox.sh(&format!("{RUN} -- {command}")).exits(2);
        outcome.says("nothing was checked").says("racewarden cc");
        assert_incomplete(&sandbox, "nothing-checked");
    }
}

#[test]
fn a_source_file_is_built_and_run() {
    let sandbox = Sandbox::default();
    sandbox
        .sh("racewarden run race.c")
        .exits(66)
        .prints("finished")
        .says("race.c:");
    sandbox
        .sh("cp race.c r.cpp; racewarden run r.cpp")
        .exits(66)
        .says("r.cpp:");
    sandbox
        .sh("echo hello | racewarden run clean.c -- 5")
        .exits(5)
        .prints("hello");
}

#[test]
fn a_run_that_cannot_start_says_why_and_writes_its_results() {
    let sandbox = Sandbox::default();
    sandbox.write("broken.c", "int main( {");
    for (args, complaint) in [
        ("-- ./missing", "cannot run `./missing`: No such file"),
        ("-- ./race.c", "cannot run `./race.c`: Permission denied"),
        ("missing.c", "cannot read missing.c: No such file"),
        ("broken.c", "cannot build broken.c"),
        ("./app", "a command goes after `--`"),
    ] {
        sandbox
            .sh(&format!("rm -f results.json; {RUN} {args}"))
            .exits(2)
            .says(complaint);
        assert_incomplete(&sandbox, "failed");
    }
}

#[test]
fn bad_usage_exits_2() {
    let sandbox = Sandbox::default();
    for args in [
        "",
        "run",
        "run --",
        "flags both",
        "run --history 4294967297 -- true",
    ] {
        let outcome = sandbox
            .sh(&format!("racewarden {args}"))
            .exits(2)
            .says("--help");
        assert_eq!(outcome.stdout, "");
    }
}

#[test]
fn an_unwritable_results_file_stops_the_run_before_it_starts() {
    let sandbox = Sandbox::default();
    for path in ["missing/results.json", "."] {
        let outcome = sandbox.sh(&format!("racewarden run --json {path} -- touch ran"));
        outcome
            .exits(2)
            .says(&format!("cannot write the results file {path}"));
        assert!(!sandbox.path("ran").exists());
    }
}

#[test]
fn results_on_standard_output_follow_the_programs_own() {
    let outcome = Sandbox::default()
        .sh("racewarden run --json /dev/stdout -- echo first")
        .exits(2);
    let json = outcome.stdout.strip_prefix("first\n").unwrap();
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(json).unwrap()["version"],
        1
    );
}

#[test]
fn a_request_to_stop_reaches_the_program() {
    let sandbox = built("clean.c");
    let mut command = sandbox.shell(&format!("exec {RUN} -- ./a.out hang"));
    let running = Running::start(&mut command, "started");
    running.await_output("started");
    running.signal(Signal::TERM);
    running
        .finish()
        .exits(128 + Signal::TERM.as_raw())
        .says("interrupted");
    assert_incomplete(&sandbox, "interrupted");
}

#[test]
fn a_finding_is_printed_while_the_program_runs() {
    let sandbox = built("race.c");
    let running = Running::start(
        &mut sandbox.shell(&format!("exec {RUN} -- ./a.out hang")),
        "",
    );
    running.await_output("error[data-race]");
    running.signal(Signal::TERM);
    running.finish().exits(66);
    assert_eq!(sandbox.results().kinds(), ["data-race"]);
}

#[test]
fn old_results_do_not_outlive_a_killed_run() {
    let sandbox = built("clean.c");
    sandbox.sh(&format!("{RUN} -- ./a.out")).ok();
    let line = format!("TMPDIR=$PWD exec {RUN} -- ./a.out hang");
    let running = Running::start(&mut sandbox.shell(&line), "started");
    running.await_output("started");
    running.signal(Signal::KILL);
    running.finish();
    assert_incomplete(&sandbox, "interrupted");
}

#[test]
fn a_process_is_heard_from_another_folder_or_after_the_command_ends() {
    let sandbox = built("race.c");
    let line = "TMPDIR=. racewarden run -- sh -c 'here=$PWD; cd /; $here/a.out'";
    sandbox.sh(line).exits(66);
    sandbox.assert_one_race("sh -c './a.out &'", "race.c");
}

#[test]
fn a_process_is_heard_after_it_changes_its_user() {
    if !rustix::process::geteuid().is_root() {
        println!("skipped: only root can change its user");
        return;
    }
    let sandbox = built("race.c");
    sandbox.sh("chmod 755 . a.out").ok();
    let command = "setpriv --reuid=65534 --regid=65534 --clear-groups ./a.out";
    sandbox.assert_one_race(command, "race.c");
}

#[test]
fn a_process_that_stays_behind_is_named() {
    let sandbox = built("clean.c");
    let outcome = sandbox
        .sh(&format!("{RUN} -- sh -c './a.out hang & ./a.out'"))
        .ok();
    outcome
        .says("`a.out` (process ")
        .says("outlived the command");
    assert_eq!(sandbox.results().0["warnings"].as_array().unwrap().len(), 1);
}

#[test]
fn a_damaged_or_deleted_journal_does_not_pass() {
    let sandbox = built("clean.c");
    for damage in [
        "echo junk > $RACEWARDEN_JOURNAL_DIR/x",
        "rm -r $RACEWARDEN_JOURNAL_DIR",
    ] {
        sandbox
            .sh(&format!("{RUN} -- sh -c './a.out; {damage}'"))
            .exits(2)
            .says("warning");
        assert_incomplete(&sandbox, "failed");
    }
}

#[test]
fn the_temporary_folder_is_removed() {
    let sandbox = Sandbox::default();
    sandbox
        .sh("mkdir tmp; TMPDIR=tmp racewarden run race.c")
        .exits(66);
    assert_eq!(sandbox.sh("ls -A tmp").ok().stdout, "");
}

#[test]
fn the_time_limit_ends_every_process_of_the_run() {
    let sandbox = built("race.c");
    let command = "sh -c 'setsid sleep 600 & echo $! > pid; ./a.out hang'";
    for (options, code) in [("", 66), ("--fail-on none", 124)] {
        let outcome = sandbox.sh(&format!("{RUN} --timeout 1.5 {options} -- {command}"));
        outcome.exits(code).says("the run timed out");
        assert_incomplete(&sandbox, "timed-out");
        sandbox.sh("test ! -e /proc/$(cat pid)").ok();
    }
}
