//! Suppressing or accepting some findings leaves exactly the others, whatever was found first.

use std::collections::BTreeSet;

use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use racewarden_gate::{Baseline, Merged, Policy, Standing};
use racewarden_report::collector::Collector;
use racewarden_report::filter::{Disposition, FindingFilter};
use racewarden_report::results::{Results, Stats};
use racewarden_report::suppress::{self, MOST_REPEATS, Rule};
use racewarden_report::{Finding, Memory};
use serde_json::json;
use tempfile::TempDir;

const PROCESSES: usize = 4;

/// One time that a process ran into a race. Those with the same site are one problem.
#[derive(Clone, Copy, Debug)]
struct Occurrence {
    process: usize,
    site: u32,
    caller: u32,
    global: u32,
}

impl Occurrence {
    fn names(self) -> [String; 3] {
        [
            format!("site_{}", self.site),
            format!("caller_{}", self.caller),
            format!("global_{}", self.global),
        ]
    }

    fn finding(self) -> Finding {
        let [site, caller, global] = self.names();
        let frames = [
            json!({"function": site, "file": "a.c", "line": self.site}),
            json!({"function": caller, "file": "a.c", "line": 100}),
        ];
        serde_json::from_value(json!({
            "kind": "data-race", "fingerprint": format!("{:016x}", self.site), "message": "m",
            "stacks": [{"role": "write", "thread": "main", "frames": frames}],
            "place": {"address": 8, "memory": Memory::variable(global)},
        }))
        .unwrap()
    }
}

fn occurrence(callers: u32) -> impl Strategy<Value = Occurrence> {
    let parts = (0..PROCESSES, 0..4u32, 0..callers, 0..2u32);
    parts.prop_map(|(process, site, caller, global)| Occurrence {
        process,
        site,
        caller,
        global,
    })
}

/// Some occurrences, and some names to suppress.
fn cases(callers: u32) -> impl Strategy<Value = (Vec<Occurrence>, BTreeSet<String>)> {
    let name = (occurrence(callers), 0..3usize).prop_map(|(it, index)| it.names()[index].clone());
    let most = callers as usize * 10;
    (vec(occurrence(callers), 0..most), btree_set(name, 0..6))
}

fn rules(names: &BTreeSet<String>) -> Vec<Rule> {
    let text: String = names.iter().map(|it| format!("race:^{it}$\n")).collect();
    suppress::parse(&text, "test.supp").unwrap()
}

fn run(occurrences: &[Occurrence], rules: Vec<Rule>) -> Results {
    let mut collector = Collector::default();
    collector.suppressions.add(rules);
    let mut filters: [FindingFilter; PROCESSES] = Default::default();
    for occurrence in occurrences {
        let finding = occurrence.finding();
        if collector.check(&finding, &mut filters[occurrence.process]) == Disposition::New {
            collector.add(finding);
        }
    }
    collector.into_results(Stats::default())
}

fn merge(runs: &[Results], rules: Vec<Rule>) -> Results {
    let folder = TempDir::new().unwrap();
    for (index, results) in runs.iter().enumerate() {
        let file = folder.path().join(format!("{index}.json"));
        results.write(&file).unwrap();
    }
    let merged = Merged::read(&[folder.path().into()], rules, None);
    merged.unwrap().results
}

/// What is left when the rules are given to the run, to the gate, and to a gate that reads a file
/// which was merged from two shards.
fn outcomes(occurrences: &[Occurrence], names: &BTreeSet<String>) -> [Results; 3] {
    let (first, second) = occurrences.split_at(occurrences.len() / 2);
    let shards = [first, second].map(|shard| run(shard, Vec::new()));
    [
        run(occurrences, rules(names)),
        merge(&shards, rules(names)),
        merge(&[merge(&shards, Vec::new())], rules(names)),
    ]
}

fn site(finding: &Finding) -> u32 {
    finding.stacks[0].frames[0].line.unwrap()
}

fn sites(results: &Results) -> BTreeSet<u32> {
    results.findings.iter().map(site).collect()
}

fn unsuppressed_sites(occurrences: &[Occurrence], names: &BTreeSet<String>) -> BTreeSet<u32> {
    let is_left = |it: &&Occurrence| !it.names().iter().any(|name| names.contains(name));
    let left = occurrences.iter().filter(is_left);
    left.map(|it| it.site).collect()
}

proptest! {
    #![proptest_config(Config {
        cases: 100,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn suppressions_leave_exactly_the_other_problems(
        (occurrences, names) in cases(MOST_REPEATS as u32 / 2),
    ) {
        for results in outcomes(&occurrences, &names) {
            prop_assert_eq!(sites(&results), unsuppressed_sites(&occurrences, &names));
            for finding in &results.findings {
                prop_assert!(!rules(&names).iter().any(|rule| rule.covers(finding)));
            }
        }
    }

    #[test]
    fn with_more_repeats_than_are_kept_nothing_is_hidden_and_any_extra_is_explained(
        (occurrences, names) in cases(MOST_REPEATS as u32 * 2),
    ) {
        let expected = unsuppressed_sites(&occurrences, &names);
        for results in outcomes(&occurrences, &names) {
            prop_assert!(sites(&results).is_superset(&expected));
            for extra in results.findings.iter().filter(|it| !expected.contains(&site(it))) {
                let name = format!("site_{}", site(extra));
                prop_assert!(!names.contains(&name) && extra.notes.len() == 1);
            }
        }
    }

    #[test]
    fn a_baseline_leaves_exactly_the_other_problems(
        before in vec(occurrence(4), 0..6),
        after in vec(occurrence(4), 0..12),
    ) {
        let (before, after) = (run(&before, Vec::new()), run(&after, Vec::new()));
        let mut baseline = Baseline::default();
        baseline.accept(&before.findings);
        let policy = Policy { baseline: Some(baseline), ..Policy::default() };
        for finding in &after.findings {
            let is_known = sites(&before).contains(&site(finding));
            prop_assert_eq!(policy.standing(finding) == Standing::Known, is_known);
            prop_assert_eq!(policy.accepted().covers(finding), is_known);
        }
    }
}

#[test]
fn one_rule_for_what_all_the_callers_share_suppresses_any_number_of_them() {
    let occurrence = |caller| Occurrence {
        process: 0,
        site: 1,
        caller,
        global: 0,
    };
    let occurrences: Vec<_> = (0..MOST_REPEATS as u32 + 3).map(occurrence).collect();
    let results = [run(&occurrences, Vec::new())];
    assert_eq!(results[0].findings[0].repeats.len(), MOST_REPEATS);
    let left = |text| merge(&results, suppress::parse(text, "test.supp").unwrap()).findings;
    assert_eq!(left("race:global_0"), []);
    assert!(left("race:caller_")[0].notes[0].contains("too many other callers"));
}
