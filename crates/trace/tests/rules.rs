//! Events that only recordings have, in which the replay must follow the rules of a live run.

#[allow(dead_code, reason = "each test file uses a part of it")]
mod support;

use serde_json::json;
use support::analyse;

/// JSON Lines from `thread op address flag` clauses. Each access is 8 bytes long, and each barrier
/// has two parties.
fn trace(clauses: &str) -> String {
    let line = |(line, clause): (u32, &str)| {
        let mut words = clause.split_whitespace();
        let [thread, op, address, flag] = [(); 4].map(|()| words.next());
        let event = json!({
            "thread": thread, "op": op, "address": address, "size": 8, "parties": 2,
            "rw_flags": flag, "at": format!("a.c:{line}"),
        });
        format!("{event}\n")
    };
    (1..).zip(clauses.split(';')).map(line).collect()
}

/// The same events as those of a recorded process, which has a module.
fn recording(clauses: &str) -> String {
    let module = json!({"op": "module", "path": "a", "address": 0, "size": 4096, "bias": 0});
    format!("{module}\n{}", trace(clauses))
}

fn races(trace: String) -> usize {
    analyse(trace).findings.len()
}

#[test]
fn a_barrier_orders_no_party_that_ignores_synchronisation() {
    for (first, second, expected) in [("", "", 0), ("unordered", "", 1), ("", "unordered", 1)] {
        let clauses = format!("a write 8; a arrive 64 {first}; b arrive 64 {second}; b write 8");
        assert_eq!(races(recording(&clauses)), expected, "{clauses}");
    }
}

#[test]
fn a_recorded_lock_whose_unlock_went_unseen_still_orders() {
    let clauses = "a lock 64; a try_lock 64; a write 8; a unlock 64; b lock 64; b write 8";
    assert_eq!(races(recording(clauses)), 0);
    assert_eq!(races(trace(clauses)), 1);
    let late = "a lock 64; a try_lock 64; a unlock 64; a write 8; b lock 64; b write 8";
    assert_eq!(races(recording(late)), 1);
}

#[test]
fn a_reader_that_takes_its_lock_for_writing_comes_after_the_readers_that_have_left() {
    let upgrade =
        |reader: &str| format!("a read_lock 64; b read_lock 64; {reader}; a lock 64; a write 8");
    for format in [trace, recording] {
        assert_eq!(races(format(&upgrade("b read 8; b read_unlock 64"))), 0);
        assert_eq!(races(format(&upgrade("b read_unlock 64; b read 8"))), 1);
    }
}

#[test]
fn benign_bytes_lapse_when_their_block_is_allocated_again() {
    let declared = "a allocate 8192 unchecked; a benign 8192";
    let race = "a write 8192; b write 8192";
    assert_eq!(races(recording(&format!("{declared}; {race}"))), 0);
    let again = format!("{declared}; a free 8192; a allocate 8192 unchecked; {race}");
    assert_eq!(races(recording(&again)), 1);
}
