//! Which rules cover which findings, and what is said about bad ones.

use std::path::Path;

use racewarden_report::results::Results;
use racewarden_report::suppress::{self, Suppressions};
use racewarden_report::{Finding, Kind, Memory};

fn data(name: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/data")
        .join(name)
}

/// A race in `memset` <- `clear` <- `worker`, on a block that libaudit.so allocated, in a thread
/// that /src/main.c started.
fn race() -> Finding {
    Results::read(&data("results-v1.json"))
        .unwrap()
        .findings
        .remove(0)
}

fn covers(rule: &str, finding: &Finding) -> bool {
    suppress::parse(rule, "test").unwrap()[0].covers(finding)
}

#[test]
fn a_rule_sees_the_problems_own_stacks_and_its_global() {
    let mut race = race();
    for rule in [
        "race:^worker$",
        "race:bank.c",
        "race:/src/bank$",
        "race_top:memset",
        "called_from_lib:/bank",
    ] {
        assert!(covers(rule, &race), "{rule}");
    }
    for rule in [
        "race_top:clear",
        "race:main.c",
        "race:libaudit",
        "race:ledger",
        "race:worker-1",
        "called_from_lib:libaudit",
    ] {
        assert!(!covers(rule, &race), "{rule}");
    }
    race.place.as_mut().unwrap().memory = Memory::Global {
        name: "bank::total".into(),
        module: Some("/lib/libtotals.so".into()),
        size: 8,
        offset: 0,
    };
    assert!(covers("race:::total$", &race) && covers("race:libtotals", &race));
    assert!(!covers("race_top:total", &race));
    race.stacks[0].frames.remove(0);
    assert!(!covers("called_from_lib:/bank", &race));
}

#[test]
fn each_type_covers_its_own_kinds() {
    let covered = |rule| -> Vec<_> {
        let is_covered = |&kind: &Kind| covers(rule, &Finding { kind, ..race() });
        Kind::ALL
            .into_iter()
            .filter(is_covered)
            .map(Kind::name)
            .collect()
    };
    let races = [
        "data-race",
        "use-after-free",
        "double-free",
        "lockset-violation",
    ];
    assert_eq!(covered("race:*"), races);
    assert_eq!(covered("race_top:*"), races);
    assert_eq!(covered("deadlock:*"), ["lock-order-inversion", "deadlock"]);
    assert_eq!(covered("mutex:*"), ["lock-misuse"]);
    assert_eq!(covered("thread:*"), ["thread-leak"]);
    assert_eq!(covered("signal:*"), ["signal-unsafe-call"]);
}

#[test]
fn every_rule_that_matches_counts_as_used() {
    let mut suppressions = Suppressions::new();
    suppressions.add(suppress::built_in().unwrap());
    suppressions.add(suppress::read(&data("sample.supp")).unwrap());
    assert!(suppressions.suppresses(&race(), &[]) && suppressions.suppresses(&race(), &[]));
    let usage = suppressions.usage();
    // The rule for a library acts before any finding is made, so it is not called unused.
    assert!(usage.iter().map(|it| it.matched).eq([1, 1, 0, 0, 0, 0]));
    assert_eq!(usage[2].rule, "mutex:ledger");
    assert!(usage[2].origin.ends_with("sample.supp:4"));
    assert_eq!(suppressions.suppressed_count(), 1);
}

#[test]
fn a_bad_line_is_named_with_its_cause() {
    for (line, cause) in [
        ("drain", "`drain` is not type:pattern"),
        ("leak:drain", "`leak` is no type of suppression"),
        ("race: ", "the pattern is empty"),
        ("race:gr\u{fffd}n", "the line is not Unicode text"),
    ] {
        let error = suppress::parse(&format!("# \u{fffd}\r\n\r\n{line}"), "a.supp").unwrap_err();
        assert!(
            error.to_string().starts_with(&format!("a.supp:3: {cause}")),
            "{error}"
        );
    }
}
