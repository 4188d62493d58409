//! The whole set of outcomes of each litmus test, with each strength of ordering.

use std::collections::BTreeSet;

use racewarden_tests::{Run, Sandbox};

const ORDERS: [&str; 3] = ["r", "a", "s"];
const NONE: &[&str] = &[];

/// `code` is as `litmus.c` takes it, with spaces, and with `*` for the order under test. Each load
/// can give the digits in its place of `digits`. `absent` is what must not be seen with relaxed,
/// acquire/release and seq_cst; everything else must.
#[track_caller]
fn check(schedules: u32, code: &str, digits: &[&str], absent: [&[&str]; 3]) {
    /// Starting a process costs as much as several threads.
    const ROUNDS: usize = 4;
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -O1 -pthread litmus.c").ok();
    let tests = ORDERS.map(|order| code.replace('*', order).replace(' ', ""));
    let mut command = sandbox.command("racewarden");
    command.args(["run", "--explore", &schedules.to_string(), "--", "./a.out"]);
    command
        .args(tests.iter().cycle().take(ROUNDS * tests.len()))
        .run()
        .ok();

    let mut seen = [const { BTreeSet::new() }; 3];
    for line in sandbox.read("outcomes").lines() {
        let (index, outcome) = line.split_once(' ').unwrap();
        seen[index.parse::<usize>().unwrap() % tests.len()].insert(outcome.to_owned());
    }
    let all = digits.iter().fold(vec![String::new()], |starts, digits| {
        let longer = |start: &String| {
            digits
                .chars()
                .map(|it| format!("{start}{it}"))
                .collect::<Vec<_>>()
        };
        starts.iter().flat_map(longer).collect()
    });
    for ((test, seen), absent) in tests.iter().zip(seen).zip(absent) {
        let expected = all.iter().filter(|it| !absent.contains(&it.as_str()));
        assert_eq!(seen, expected.cloned().collect(), "{test}");
    }
}

const TWO: &[&str] = &["01"; 2];
const FOUR: &[&str] = &["01"; 4];

#[test]
fn store_buffering() {
    check(60, "sx1* ly_* | sy1* lx_*", TWO, [NONE, NONE, &["00"]]);
}

#[test]
fn store_buffering_with_fences() {
    check(
        60,
        "sx1r f__* ly_r | sy1r f__* lx_r",
        TWO,
        [NONE, NONE, &["00"]],
    );
    check(60, "sx1r f__* ly_r | sy1s lx_s", TWO, [NONE, NONE, &["00"]]);
}

#[test]
fn message_passing() {
    check(60, "sx1r sy1* | ly_* lx_r", TWO, [NONE, &["10"], &["10"]]);
}

#[test]
fn message_passing_with_fences() {
    for code in [
        "sx1r f__* sy1r | ly_r f__* lx_r",
        "sx1r f__* sy1r | ly_* lx_r",
        "sx1r sy1* | ly_r f__* lx_r",
    ] {
        check(60, code, TWO, [NONE, &["10"], &["10"]]);
    }
    check(60, "sx1r f__* sy1r | ly_r lx_r", TWO, [NONE; 3]);
}

#[test]
fn independent_reads_of_independent_writes() {
    check(
        300,
        "sx1* | lx_* ly_* | sy1* | ly_* lx_*",
        FOUR,
        [NONE, NONE, &["1010"]],
    );
}

#[test]
fn independent_reads_with_fences() {
    let code = "sx1r | lx_r f__* ly_r | sy1r | ly_r f__* lx_r";
    check(300, code, FOUR, [NONE, NONE, &["1010"]]);
}

#[test]
fn read_read_coherence() {
    check(
        60,
        "sx1* sx2* | lx_* lx_*",
        &["012"; 2],
        [&["10", "20", "21"]; 3],
    );
}

#[test]
fn write_to_read_causality() {
    let absent = [NONE, &["110"], &["110"]];
    check(150, "sx1r | lx_r sy1* | ly_* lx_r", &["01"; 3], absent);
}

#[test]
fn a_release_sequence_goes_on_through_a_modification() {
    let absent = [NONE, &["10", "30"], &["10", "30"]];
    check(150, "sx1r sy1* | ay2r | ly_* lx_r", &["0123", "01"], absent);
}

#[test]
fn a_store_ends_a_release_sequence_even_of_its_own_thread() {
    let absent = [NONE, &["10"], &["10"]];
    check(100, "sx1r sy1* sy2r | ly_* lx_r", &["012", "01"], absent);
}

#[test]
fn modifications_read_the_latest_value() {
    check(20, "ax1* ax1* | ax1* / lx_r", &["3"], [NONE; 3]);
}

/// C++20 allows 11 without seq_cst, but the modification order is always that of the run.
#[test]
fn two_plus_two_writes() {
    check(
        60,
        "sx1* sy2* | sy1* sx2* / lx_r ly_r",
        &["12"; 2],
        [&["11"]; 3],
    );
}

/// C++20 allows 11 with relaxed, but no load reads a store that has yet to run.
#[test]
fn load_buffering() {
    check(60, "lx_* sy1* | ly_* sx1*", TWO, [&["11"]; 3]);
}
