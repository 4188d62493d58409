//! A race that is suppressed hides no other variable, access or thread.

#[allow(dead_code, reason = "each test file uses a part of it")]
mod support;

use std::collections::BTreeSet;

use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use racewarden_report::suppress;
use racewarden_trace::Options;
use serde_json::json;
use support::{analyse_with, lines};

/// The size of each of the globals `g0`, `g1` and `g2`, which lie side by side from `GLOBALS` on.
const GLOBAL_BYTES: u64 = 16;
const GLOBALS: u64 = 64;

/// A thread, an operation, and a range of bytes from `GLOBALS`.
type Access = (&'static str, &'static str, u64, u64);

/// The pairs of lines that race in a recorded process which makes `accesses`. Access N is on line N
/// of the file `fN`.
fn races(accesses: &[Access], rules: &str) -> BTreeSet<Vec<u32>> {
    let module = json!({"op": "module", "path": "a", "address": 0, "size": 4096, "bias": 0});
    let global = |index| {
        let (name, address) = (format!("g{index}"), GLOBALS + index * GLOBAL_BYTES);
        json!({"op": "global", "name": name, "address": address, "size": GLOBAL_BYTES})
    };
    let access = |(line, &(thread, op, offset, size)): (u32, &Access)| {
        let (address, at) = (GLOBALS + offset, format!("f{line}:{line}"));
        json!({"thread": thread, "op": op, "address": address, "size": size, "at": at})
    };
    let events = ([module].into_iter())
        .chain((0..3).map(global))
        .chain((1..).zip(accesses).map(access));
    let trace: String = events.map(|event| format!("{event}\n")).collect();
    let options = Options {
        rules: suppress::parse(rules, "test.supp").unwrap(),
        ..Options::default()
    };
    let results = analyse_with(trace, options);
    results.findings.iter().map(lines).collect()
}

#[test]
fn one_access_races_with_each_earlier_access_of_a_thread() {
    let accesses = [
        ("a", "write", 0, 8),
        ("a", "write", 8, 8),
        ("b", "write", 0, 16),
    ];
    assert_eq!(races(&accesses, "race:^f1$"), [vec![3, 2]].into());
}

#[test]
fn an_access_races_though_its_thread_has_just_raced_there() {
    for (first, second) in [("read", "read"), ("write", "read"), ("write", "write")] {
        let accesses = [
            ("a", "write", 0, 8),
            ("b", first, 0, 8),
            ("b", second, 0, 8),
        ];
        assert_eq!(races(&accesses, "race:^f2$"), [vec![3, 1]].into());
    }
}

#[test]
fn two_lines_race_on_each_global() {
    let accesses = [("a", "write", 0, 32), ("b", "write", 0, 32)];
    assert_eq!(races(&accesses, "race:^g0$"), [vec![2, 1]].into());
    assert_eq!(races(&accesses, "race:^g0$\nrace:^g1$"), [].into());
}

fn access() -> impl Strategy<Value = (bool, u64, u64)> {
    let range = (0..3 * GLOBAL_BYTES).prop_flat_map(|at| (Just(at), 1..=3 * GLOBAL_BYTES - at));
    (any::<bool>(), range).prop_map(|(writes, (at, size))| (writes, at, size))
}

proptest! {
    #![proptest_config(Config {
        cases: 150,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    /// Each access has a thread of its own, so none is forgotten in favour of a later one.
    #[test]
    fn suppressing_any_lines_and_globals_leaves_exactly_the_other_races(
        accesses in vec(access(), 1..=5),
        hidden_lines in btree_set(1..=5u32, 0..3),
        hidden_globals in btree_set(0..3u64, 0..3),
    ) {
        let accesses: Vec<Access> = (["a", "b", "c", "d", "e"].into_iter().zip(accesses))
            .map(|(thread, (writes, at, size))| (thread, if writes { "write" } else { "read" }, at, size))
            .collect();
        let shown: Vec<_> = (1..).zip(&accesses).filter(|it| !hidden_lines.contains(&it.0)).collect();
        let mut expected = BTreeSet::new();
        for (index, &(later_line, later)) in shown.iter().enumerate() {
            for &(earlier_line, earlier) in &shown[..index] {
                let mut shared = later.2.max(earlier.2)..(later.2 + later.3).min(earlier.2 + earlier.3);
                if [later.1, earlier.1].contains(&"write")
                    && shared.any(|byte| !hidden_globals.contains(&(byte / GLOBAL_BYTES)))
                {
                    expected.insert(vec![later_line, earlier_line]);
                }
            }
        }
        let rules: String = (hidden_lines.iter().map(|it| format!("race:^f{it}$\n")))
            .chain(hidden_globals.iter().map(|it| format!("race:^g{it}$\n")))
            .collect();
        prop_assert_eq!(races(&accesses, &rules), expected);
    }
}
