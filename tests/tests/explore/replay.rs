//! A token gives the same finding every time.

use racewarden_tests::Sandbox;

use crate::{build, build_fixture, token};

/// How often a token is replayed, unless this variable says.
const RUNS: (u32, &str) = (5, "RACEWARDEN_TEST_RUNS");

/// Finds a failure of `a.out`, and asserts that each replay has the same steps, finding and output.
#[track_caller]
pub fn assert_replays(sandbox: &Sandbox) {
    let run = |options: &str| {
        let outcome = sandbox.sh(&format!(
            "racewarden run --json results.json {options} -- ./a.out"
        ));
        let (outcome, results) = (outcome.exits(66), sandbox.results());
        assert_eq!(results.0["warnings"], serde_json::json!([]), "{outcome}");
        let key = |it: &serde_json::Value| [&it["fingerprint"], &it["replay"]].map(Clone::clone);
        (
            results.findings().iter().map(key).collect::<Vec<_>>(),
            outcome.stdout,
        )
    };
    let found = run("--explore 500");
    let replay = format!("--replay {}", token(sandbox));
    for _ in 0..std::env::var(RUNS.1).map_or(RUNS.0, |runs| runs.parse().unwrap()) {
        assert_eq!(run(&replay), found);
    }
}

#[test]
fn in_cxx() {
    let source = r#"
#include <atomic>
#include <cassert>
#include <condition_variable>
#include <cstdio>
#include <mutex>
#include <thread>
#include <vector>
std::atomic<int> total;
std::mutex mutex;
std::condition_variable changed;
int done;
int main() {
  std::vector<std::jthread> threads;
  for (int id = 0; id < 4; id++) threads.emplace_back([id] {
    for (int i = 0; i < 5; i++) {
      std::this_thread::sleep_for(std::chrono::microseconds(100));
      int seen = total.load(std::memory_order_relaxed);
      total.store(seen + 1, std::memory_order_relaxed);
      std::printf("%d:%d ", id, seen);
    }
    std::lock_guard guard(mutex);
    done++;
    changed.notify_one();
  });
  std::unique_lock guard(mutex);
  changed.wait(guard, [] { return done == 4; });
  std::fflush(stdout);
  assert(total > 12);
}"#;
    assert_replays(&build("sum.cpp", source));
}

#[test]
fn in_rust_whatever_the_order_of_a_hash_table() {
    let source = r#"
use std::collections::HashSet;
use std::sync::{mpsc, Mutex};
fn main() {
    let (total, (sender, receiver)) = (Mutex::new(0), mpsc::channel());
    std::thread::scope(|scope| {
        for id in (0..4).collect::<HashSet<u32>>() {
            let (total, sender) = (&total, sender.clone());
            scope.spawn(move || {
                let seen = *total.lock().unwrap();
                sender.send((id, seen)).unwrap();
                *total.lock().unwrap() = seen + 1;
            });
        }
        println!("{:?}", receiver.iter().take(4).collect::<Vec<_>>());
    });
    assert_eq!(*total.lock().unwrap(), 4);
}"#;
    let sandbox = build("sum.rs", source);
    assert_replays(&sandbox);
    assert_eq!(
        sandbox.results().findings()[0]["message"],
        "a thread panicked"
    );
}

/// Users keep tokens. If the schedule of a seed must change, so must the version in the token.
#[test]
fn a_kept_token_still_replays_and_shows_the_stale_load() {
    let sandbox = build_fixture("message_passing.c");
    let replay =
        "racewarden run --json results.json --replay s1-6e789e6aa1b965f4-d37c4cc6 -- ./a.out";
    let outcome = sandbox.sh(replay).exits(66).says(
        "stale load of `message` at message_passing.c:20 by thread `T2`: it read the initial 0, \
         and not 42, stored at message_passing.c:13 by thread `T1`",
    );
    assert!(!outcome.stderr.contains("diverged"), "{outcome}");
    let results = sandbox.results();
    let stacks = results.findings()[0]["stacks"].as_array().unwrap();
    let roles: Vec<_> = stacks
        .iter()
        .map(|it| it["role"].as_str().unwrap())
        .collect();
    assert_eq!(roles[..3], ["failure", "stale load", "latest store"]);

    // A program that runs by itself follows the schedule too.
    let alone = "RACEWARDEN_SCHEDULE=s1-6e789e6aa1b965f4-d37c4cc6 ./a.out || true";
    sandbox.sh(alone).says("stale load of `message`");
    sandbox
        .sh("RACEWARDEN_SCHEDULE=s1-6e ./a.out")
        .exits(2)
        .says("RACEWARDEN_SCHEDULE: expected");

    let fixed =
        "sed -i s/relaxed/seq_cst/ message_passing.c; racewarden cc -pthread message_passing.c";
    sandbox
        .sh(&format!("{fixed}; {replay}"))
        .ok()
        .says("warning: the replay diverged");
}
