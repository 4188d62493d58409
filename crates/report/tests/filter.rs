//! Which findings of a process are reported, and which of those fail it.

use racewarden_report::collector::Collector;
use racewarden_report::filter::{Disposition, FindingFilter};
use racewarden_report::journal::accepted::Accepted;
use racewarden_report::results::{Incomplete, Results, Stats};
use racewarden_report::suppress::{self, Rule, Suppressions};
use racewarden_report::{Finding, Frame, Kind, Standing};

/// A finding from the sample results files.
fn sample(kind: Kind) -> Finding {
    let files = ["tests/data/results-v1.json", "tests/data/locks-v1.json"];
    let findings = files.map(|file| Results::read(file.as_ref()).unwrap().findings);
    let found = findings.into_iter().flatten().find(|it| it.kind == kind);
    Finding {
        count: 1,
        ..found.unwrap()
    }
}

/// A lock-order inversion, and the deadlock that it predicts.
fn inversion_and_deadlock() -> (Finding, Finding) {
    let inversion = sample(Kind::LockOrderInversion);
    let waiters = inversion
        .edges
        .iter()
        .map(|edge| racewarden_report::Waiter {
            stack: edge.wanted,
            holds: vec![edge.held],
            blocked_by: Vec::new(),
        });
    let deadlock = Finding {
        kind: Kind::Deadlock,
        cycle: true,
        waiters: waiters.collect(),
        edges: Vec::new(),
        ..inversion.clone()
    };
    (inversion, deadlock)
}

fn called_by(mut finding: Finding, caller: &str) -> Finding {
    finding.stacks[0].frames.push(Frame {
        function: Some(caller.into()),
        ..Frame::default()
    });
    finding
}

fn rules(text: &str) -> Vec<Rule> {
    suppress::parse(text, "test.supp").unwrap()
}

#[test]
fn a_suppressed_finding_does_not_hide_the_same_sites_with_another_caller() {
    let (mut filter, mut suppressions) = (FindingFilter::new(), Suppressions::new());
    filter.add_rules(rules("race:legacy"), &mut suppressions);
    filter.add_rules(rules("race:vendored"), &mut suppressions);
    let dispositions = ["legacy", "vendored", "first", "second"].map(|caller| {
        let race = called_by(sample(Kind::DataRace), caller);
        filter.check(&race, &mut suppressions).disposition
    });
    use Disposition::{New, Repeat, Suppressed};
    assert_eq!(dispositions, [Suppressed, Suppressed, New, Repeat]);

    let race = called_by(sample(Kind::DataRace), "legacy");
    let in_another_process = FindingFilter::new().check(&race, &mut suppressions);
    assert_eq!(in_another_process.disposition, New);
}

#[test]
fn a_deadlock_withdraws_its_inversion_once_and_for_good() {
    let (inversion, deadlock) = inversion_and_deadlock();
    let (mut filter, mut suppressions) = (FindingFilter::new(), Suppressions::new());
    let steps = [&inversion, &deadlock, &inversion, &deadlock].map(|finding| {
        let filtered = filter.check(finding, &mut suppressions);
        (filtered.disposition, filtered.withdrawn)
    });
    use Disposition::{New, Repeat};
    let expected = [
        (New, vec![]),
        (New, vec![inversion]),
        (Repeat, vec![]),
        (Repeat, vec![]),
    ];
    assert_eq!(steps, expected);
}

#[test]
fn a_suppressed_deadlock_withdraws_its_inversion_and_leaves_the_run_incomplete() {
    let (inversion, deadlock) = inversion_and_deadlock();
    let (mut collector, mut process) = (Collector::default(), FindingFilter::new());
    collector.suppressions.add(rules("deadlock:legacy"));
    assert_eq!(collector.check(&inversion, &mut process), Disposition::New);
    collector.add(inversion);
    let deadlock = called_by(deadlock, "legacy");
    let disposition = collector.check(&deadlock, &mut process);
    assert_eq!(disposition, Disposition::SuppressedDeadlock);
    assert!(Accepted::default().fails_process(&deadlock, disposition));
    assert_eq!(collector.take_new(), []);
    let results = collector.into_results(Stats::default());
    assert_eq!((results.findings, results.stats.suppressed), (vec![], 1));
    assert_eq!(results.incomplete, Some(Incomplete::Deadlocked));
}

#[test]
fn an_inversion_that_was_not_reported_is_not_withdrawn() {
    let (inversion, deadlock) = inversion_and_deadlock();
    let (mut filter, mut suppressions) = (FindingFilter::new(), Suppressions::new());
    let _ = filter.check(&inversion, &mut suppressions);
    filter.forget(&inversion);
    assert_eq!(filter.check(&deadlock, &mut suppressions).withdrawn, []);
}

/// The command keeps only the first, so a process must not halt on the second.
#[test]
fn a_repeat_of_an_accepted_finding_passes_whatever_its_fingerprint() {
    let first = sample(Kind::DataRace);
    let second = Finding {
        fingerprint: "0123456789abcdef".into(),
        ..first.clone()
    };
    let accepted = Accepted {
        fingerprints: [first.fingerprint.clone()].into(),
        kinds: Vec::new(),
    };
    let (mut filter, mut suppressions) = (FindingFilter::new(), Suppressions::new());
    for finding in [&first, &second] {
        let disposition = filter.check(finding, &mut suppressions).disposition;
        assert!(!accepted.fails_process(finding, disposition));
    }
    assert!(accepted.fails_process(&second, Disposition::New));
}

#[test]
fn an_accepted_deadlock_fails_its_process_and_a_snapshot_fails_nothing() {
    let (_, deadlock) = inversion_and_deadlock();
    let accepted = Accepted {
        kinds: vec![Kind::Deadlock],
        ..Accepted::default()
    };
    assert!(accepted.covers(&deadlock) && accepted.fails_process(&deadlock, Disposition::New));

    let snapshot = Finding {
        kind: Kind::Snapshot,
        ..deadlock
    };
    assert_eq!(Standing::of(&snapshot, false, &[]), Standing::Tolerated);
    assert!(Accepted::default().covers(&snapshot));
}
