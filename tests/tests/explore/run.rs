//! `racewarden run --explore`.

use racewarden_tests::Sandbox;

use crate::{build, build_fixture, replay_command, token};

/// Prints its schedule and its input, appends the first to `ran`, and fails in some schedules.
const CHATTY: &str = r#"
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
atomic_int count;
void *add(void *arg) { count = count + 1; return arg; }
int main(void) {
  char input[16] = "";
  printf("%s %s\n", getenv("RACEWARDEN_SCHEDULE"), fgets(input, sizeof input, stdin) ?: "nothing");
  fprintf(fopen("ran", "a"), "%s %s\n", getenv("RACEWARDEN_SCHEDULE"), input);
  pthread_t thread;
  pthread_create(&thread, 0, add, 0);
  add(0);
  pthread_join(thread, 0);
  return count == 2 ? 0 : 7;
}"#;

fn schedules(sandbox: &Sandbox) -> u64 {
    sandbox.results().0["stats"]["schedules"].as_u64().unwrap()
}

#[test]
fn it_stops_at_the_first_failure_and_shows_only_that_output() {
    let sandbox = build("chatty.c", CHATTY);
    let explore = |more: &str| {
        let line =
            format!("racewarden run --json results.json --explore 60 --seed 1 {more} -- ./a.out");
        sandbox
            .sh(&line)
            .exits(66)
            .says("the program exited with status 7")
    };
    let outcome = explore("--explore-jobs 1");
    let (first, count) = (token(&sandbox), schedules(&sandbox));
    assert!((2..60).contains(&count), "{outcome}");
    assert_eq!(
        outcome.stdout,
        format!("{}00000000 nothing\n", &first[..20])
    );
    assert_eq!(
        sandbox.sh(replay_command(&outcome.stderr)).exits(66).stdout[..20],
        first[..20]
    );

    explore("--explore-jobs 5");
    assert_eq!((token(&sandbox), schedules(&sandbox)), (first, count));
    explore("--explore-all");
    assert_eq!(
        (sandbox.results().findings().len(), schedules(&sandbox)),
        (1, 60)
    );
}

#[test]
fn shards_cover_the_seeds_schedules_once_and_the_gate_merges_them() {
    let sandbox = build("chatty.c", CHATTY);
    let explore = "racewarden run --explore 20 --seed 3 --fail-on none";
    sandbox
        .sh(&format!("{explore} -- ./a.out; sort ran > whole; rm ran"))
        .ok();
    let shards =
        format!("for i in 1 2 3; do {explore} --shard $i/3 --json $i.json -- ./a.out; done");
    sandbox
        .sh(&format!("{shards}; sort ran | cmp - whole"))
        .ok();
    sandbox.sh("uniq whole | wc -l").prints("20");
    sandbox.sh("racewarden gate 1.json 2.json 3.json").exits(66);
    sandbox
        .sh("racewarden report --format json -o results.json 1.json 2.json 3.json")
        .ok();
    assert_eq!(
        (sandbox.results().kinds(), schedules(&sandbox)),
        (vec!["program-failure"], 20)
    );
    assert!(token(&sandbox).starts_with("s1-"));
}

#[test]
fn every_schedule_reads_the_same_input() {
    let sandbox = build("chatty.c", CHATTY);
    let explore = "racewarden run --explore 4 --fail-on none -- ./a.out";
    sandbox
        .sh(&format!("printf given > input; {explore} < input"))
        .ok();
    // The writer has written by the time the run starts.
    let piped = "(printf given; touch written) | (until [ -e written ]; do sleep 0.01; done;";
    sandbox.sh(&format!("{piped} {explore})")).ok();
    assert_eq!(sandbox.read("ran").matches(" given\n").count(), 8);
}

#[test]
fn a_schedule_past_the_step_limit_is_cut_short_and_no_pass() {
    let source = "#include <stdatomic.h>\natomic_int never;\nint main(void) { while (!never) {} }";
    let sandbox = build("endless.c", source);
    let outcome = sandbox
        .sh("racewarden run --json results.json --explore 50 --explore-steps 500 -- ./a.out");
    outcome
        .exits(2)
        .says("10 of 10 schedules of `a.out` passed 500 steps and were cut short");
    let results = sandbox.results();
    assert_eq!(
        (results.kinds(), &results.0["incomplete"]),
        (vec![], &"cut-short".into())
    );
    sandbox.sh("racewarden gate results.json").exits(2);
}

#[test]
fn the_time_limit_shows_where_a_schedule_is_stuck() {
    let sandbox = build(
        "stuck.c",
        "#include <unistd.h>\nint main(void) { pause(); }",
    );
    let outcome = sandbox.sh("racewarden run --explore 9 --timeout 0.5 -- ./a.out");
    outcome
        .exits(124)
        .says("the time limit stopped a schedule of `a.out`");
}

#[test]
fn a_failure_of_the_command_around_the_program_is_one_too() {
    let sandbox = build_fixture("message_passing_seq_cst_clean.c");
    let outcome = sandbox.sh("racewarden run --explore 5 -- sh -c './a.out; exit 3'");
    outcome
        .exits(66)
        .says("error[program-failure]: `sh` exited with status 3");
    let outcome = sandbox.sh("racewarden run --explore 5 -- echo plain");
    assert_eq!(
        outcome.exits(2).says("nothing was checked").stdout,
        "plain\n"
    );
}

#[test]
fn options_that_make_no_sense_are_refused() {
    let sandbox = Sandbox::default();
    for (options, complaint) in [
        ("--explore 0", "--explore"),
        ("--seed 1", "--explore"),
        ("--explore 5 --shard 0/2", "from 1 to N"),
        ("--explore 1 --shard 1/2", "too few schedules"),
        ("--replay s1-12", "whole token"),
        (
            "--explore 5 --replay s1-6e789e6aa1b965f4-d37c4cc6",
            "cannot be used with",
        ),
    ] {
        sandbox
            .sh(&format!("racewarden run {options} -- true"))
            .exits(2)
            .says(complaint);
    }
}
