use racewarden_sys::options::{DEFAULTS, IoSync};

use super::sources::parse;
use super::*;

fn own(text: &str) -> Result<Options, String> {
    Ok(parse(["", "", text])?.0)
}

#[test]
fn the_last_value_wins_within_a_source_and_across_them() {
    assert_eq!(own("").unwrap(), DEFAULTS);
    assert_eq!(own(" history=5:x=no,history=7\r\n").unwrap().history, 7);
    let (options, ..) = parse([
        "exitcode=1 halt_on_error=1 io_sync=0 suppressions=a",
        "exitcode=2 halt_on_error=no suppressions=b",
        "exitcode=3 suppressions='c d'",
    ])
    .unwrap();
    assert_eq!(options.exitcode, Some(3));
    assert_eq!(options.io_sync, IoSync::Off);
    assert!(!options.halt_on_error);
    assert_eq!(options.suppressions, ["b", "c d"]);
}

#[test]
fn a_key_without_a_meaning_is_warned_of_once() {
    let (.., warnings) = parse([
        "colour=1 symbolize=0",
        "colour=2 second_deadlock_stack=1 die_after_fork=0 symbolize=1",
        "",
    ])
    .unwrap();
    assert_eq!(warnings.len(), 1);
    assert!(warnings[0].starts_with("TSAN_OPTIONS: `colour=2`"));
}

#[test]
fn history_size_only_lengthens_the_default_history() {
    let history = |size: u32| own(&format!("history_size={size}")).unwrap().history;
    assert_eq!([0, 5, 7].map(history), [1 << 20, 1 << 20, 1 << 22]);
    assert!(history(1000) > history(7) && history(u32::MAX) == MOST_HISTORY);
}

#[test]
fn detect_deadlocks_keeps_the_choice_of_cycles() {
    let cycles = |text| own(text).unwrap().lock_order;
    assert_eq!(cycles("detect_deadlocks=0"), None);
    assert_eq!(
        cycles("lock_order=strict detect_deadlocks=1"),
        Some(LockOrder::Strict)
    );
}

#[test]
fn a_bad_value_is_named() {
    for (text, culprit) in [
        ("history=1k", "`1k`"),
        ("history=4294967297", "`4294967297`"),
        ("history", "`history`"),
        ("lockset=on", "`on`"),
        ("lock_order=all", "`all`"),
        ("handle_segv=3", "`3`"),
        ("color=red", "`red`"),
    ] {
        let error = own(text).unwrap_err();
        assert!(error.starts_with("RACEWARDEN_OPTIONS: ") && error.contains(culprit));
    }
}
