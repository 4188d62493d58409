//! The release's own results, baseline, recordings, journals and tokens, read by today's commands.

use std::collections::BTreeSet;

use racewarden_tests::{Results, Sandbox};
use serde_json::{Value, json};

use crate::{data, entries, sandbox_with};

/// What `faults.sh` commits, sorted.
const KINDS: [&str; 11] = [
    "data-race",
    "data-race",
    "data-race",
    "deadlock",
    "double-free",
    "lock-misuse",
    "lock-order-inversion",
    "lockset-violation",
    "signal-unsafe-call",
    "thread-leak",
    "use-after-free",
];

fn sample(name: &str) -> Results {
    Results::read(&data("samples").join(name))
}

/// Runs a command line that writes `today.json` and fails on its findings.
#[track_caller]
fn results_of(sandbox: &Sandbox, line: &str) -> Results {
    sandbox.sh(line).exits(66);
    Results::read(&sandbox.path("today.json"))
}

fn sorted_kinds(results: &Results) -> Vec<&str> {
    let mut kinds = results.kinds();
    kinds.sort_unstable();
    kinds
}

fn fingerprints(results: &Results) -> BTreeSet<String> {
    let name = |it: &Value| format!("{} {}", it["kind"], it["fingerprint"]);
    results.findings().iter().map(name).collect()
}

/// Asserts that `today` has all of `released`. An object may have gained fields.
#[track_caller]
fn assert_has(today: &Value, released: &Value, path: &str) {
    match (today, released) {
        (Value::Object(_), Value::Object(fields)) => {
            for (name, field) in fields {
                assert_has(&today[name], field, &format!("{path}.{name}"));
            }
        }
        (Value::Array(today), Value::Array(released)) => {
            assert_eq!(today.len(), released.len(), "the length of {path}");
            for (index, (today, released)) in today.iter().zip(released).enumerate() {
                assert_has(today, released, &format!("{path}[{index}]"));
            }
        }
        _ => assert_eq!(today, released, "{path}"),
    }
}

/// Compares all but the folder of the run and the order of the findings.
#[track_caller]
fn assert_same_results(mut today: Results, mut released: Results) {
    for Results(results) in [&mut today, &mut released] {
        results["root"].take();
        let findings = results["findings"].as_array_mut().unwrap();
        findings.sort_by_key(|it| it["fingerprint"].to_string());
    }
    assert_has(&today.0, &released.0, "results");
}

#[test]
fn results_open_with_every_field() {
    let sandbox = sandbox_with("");
    assert_eq!(sorted_kinds(&sample("results.json")), KINDS);
    for name in ["results.json", "analysis.json", "endings.json"] {
        let line = format!("racewarden report -o today.json {name}");
        sandbox.sh(&line).ok();
        // `report` merges runs, and so leaves out the status of any one.
        let mut released = sample(name);
        released.0["status"].take();
        assert_same_results(Results::read(&sandbox.path("today.json")), released);
    }
}

#[test]
fn a_fresh_run_has_the_released_fingerprints() {
    let line = "racewarden run --lockset --json today.json -- sh faults.sh";
    let today = results_of(&sandbox_with("faults"), line);
    assert_eq!(fingerprints(&today), fingerprints(&sample("results.json")));
}

#[test]
fn the_baseline_accepts_a_fresh_run_and_is_written_the_same() {
    let sandbox = sandbox_with("faults");
    let line = "racewarden run --lockset --baseline baseline --json today.json \
        -- sh -c 'for it in race heap locks leak handler; do ./faults $it; done'";
    sandbox.sh(line).ok();
    let line = "racewarden gate --baseline baseline today.json 2>&1";
    let outcome = sandbox.sh(line).ok();
    outcome.prints("0 new, 10 known, 0 no longer seen");
    let line = "racewarden gate --write-baseline today.baseline today.json";
    sandbox.sh(line).ok();
    assert_eq!(sandbox.read("today.baseline"), sandbox.read("baseline"));
}

#[test]
fn recordings_give_the_released_analysis() {
    let line = "racewarden analyze --json today.json recording*";
    let today = results_of(&sandbox_with(""), line);
    assert_eq!(fingerprints(&today), fingerprints(&sample("results.json")));
    assert_same_results(today, sample("analysis.json"));
}

/// Has `racewarden run` gather the journals of `run`, with `filter` applied to each.
fn gather(run: &str, filter: &str) -> Results {
    let line = format!(
        r#"racewarden run --json today.json -- sh -c '
        for file in {run}.*.journal; do {filter} "$file" > "$RACEWARDEN_JOURNAL_DIR/$file"; done'"#
    );
    results_of(&sandbox_with(""), &line)
}

#[test]
fn journals_give_the_released_results() {
    assert_same_results(gather("faults", "cat"), sample("results.json"));
}

#[test]
fn journals_of_failed_stopped_and_stalled_processes_are_read_whole() {
    let today = gather("endings", "cat");
    assert_eq!(today.kinds(), ["program-failure"]);
    assert_eq!(today.0["snapshots"][0]["kind"], "snapshot");
    assert_eq!(today.0["stats"]["schedules_cut_short"], 1);
    assert_eq!(today.0["incomplete"], "failed");
    assert_same_results(today, sample("endings.json"));
}

/// A process that dies while it names a finding leaves only the addresses.
#[test]
fn raw_findings_are_read_without_their_resolved_records() {
    let today = gather("faults", r#"grep -v ^..Resolved"#);
    assert_eq!(today.0["stats"]["damaged_records"], 0);
    // Without the executable, the race that is suppressed by its variable's name shows too.
    assert_eq!(sorted_kinds(&today), [&["data-race"], &KINDS[..]].concat());
}

#[test]
fn each_token_replays_the_same_steps_values_and_times() {
    let sandbox = sandbox_with("steps");
    for line in entries("samples/tokens.txt") {
        let (token, seen) = line.split_once(' ').unwrap();
        let line = format!("racewarden run --json results.json --replay {token} -- ./steps");
        let outcome = sandbox.sh(&line).exits(66);
        assert_eq!(outcome.stdout.trim_end(), seen, "{outcome}");
        let results = sandbox.results();
        assert_eq!(results.findings()[0]["replay"], token, "{outcome}");
        assert_eq!(results.0["warnings"], json!([]), "{outcome}");
    }
}
