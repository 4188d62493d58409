//! Merging results files, and judging them by a baseline.

use std::fs;
use std::path::{Path, PathBuf};

use racewarden_gate::{Baseline, Merged, Policy};
use racewarden_report::{Finding, suppress};
use serde_json::{Value, json};
use tempfile::TempDir;

const SAMPLE: &str = include_str!("data/baseline-v1.txt");

fn finding(kind: &str, number: u8, root: &str) -> Value {
    let frames =
        [json!({"function": "drain", "file": format!("{root}/src/queue.c"), "line": number})];
    let source = json!({"text": "  payload = 0;", "caret": 2});
    let stacks = [json!({"role": "write", "thread": "main", "frames": frames, "source": source})];
    json!({"kind": kind, "fingerprint": format!("{number:016x}"), "message": "m", "stacks": stacks})
}

fn findings(list: &[(&str, u8)]) -> Vec<Finding> {
    let parse = |&(kind, number)| serde_json::from_value(finding(kind, number, "/a")).unwrap();
    list.iter().map(parse).collect()
}

fn save(folder: &TempDir, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
    let path = folder.path().join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, bytes).unwrap();
    path
}

fn run(root: &str, numbers: &[u8], matched: u8) -> String {
    let findings: Vec<_> = numbers
        .iter()
        .map(|&it| finding("data-race", it, root))
        .collect();
    let rules =
        [json!({"rule": "race:x", "origin": format!("{root}/a.supp:1"), "matched": matched})];
    json!({
        "version": 1, "complete": true, "root": root, "findings": findings,
        "warnings": ["same"], "suppressions": rules, "stats": {"processes": 2}
    })
    .to_string()
}

fn as_windows_saves(text: &str) -> Vec<u8> {
    let text = format!("\u{feff}{}", text.replace('\n', " \r\n\r\n"));
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn runs_from_other_checkouts_merge_with_their_duplicates_counted() {
    let folder = TempDir::new().unwrap();
    let first = save(&folder, "a.json", run("/one", &[3, 1], 0));
    save(
        &folder,
        "deep/er/b.json",
        as_windows_saves(&run("/two", &[2, 3], 1)),
    );
    save(&folder, "log.txt", "no results");
    std::os::unix::fs::symlink(folder.path(), folder.path().join("deep/loop")).unwrap();
    let merged = Merged::read(&[folder.path().into(), first], Vec::new(), None).unwrap();

    let results = merged.results;
    assert!(results.complete && merged.gaps.is_empty());
    assert_eq!((merged.files.len(), results.stats.processes), (2, 4));
    assert!(results.findings.iter().map(|it| it.count).eq([1, 1, 2]));
    let mut files = results
        .findings
        .iter()
        .map(|it| &it.stacks[0].frames[0].file);
    assert!(files.all(|file| file.as_deref() == Some("src/queue.c")));
    assert_eq!(results.warnings, ["same"]);
    assert!(results.suppressions.iter().map(|it| it.matched).eq([1]));
}

#[test]
fn problems_of_one_run_stay_apart_even_if_their_fingerprints_agree() {
    let folder = TempDir::new().unwrap();
    let files = ["a.json", "b.json"].map(|name| save(&folder, name, run("/one", &[1, 1], 0)));
    let merged = Merged::read(&files, Vec::new(), Some(Path::new("/one/src"))).unwrap();
    let findings = merged.results.findings;
    assert!(findings.iter().map(|it| it.count).eq([2, 2]));
    assert_eq!(
        findings[0].stacks[0].frames[0].file.as_deref(),
        Some("queue.c")
    );
}

#[test]
fn a_deadlock_never_passes() {
    let folder = TempDir::new().unwrap();
    let run = json!({"version": 1, "complete": true, "findings": [finding("deadlock", 1, "/a")]});
    let rules = suppress::parse("deadlock:drain", "a.supp").unwrap();
    let merged = Merged::read(&[save(&folder, "a.json", run.to_string())], rules, None).unwrap();
    assert!(merged.results.findings.is_empty() && !merged.results.complete);
    assert!(merged.gaps[0].contains("a.json"));

    let (baseline, fail_on) = (None, "data-race".parse().unwrap());
    let verdict = Policy { baseline, fail_on }.verdict(&findings(&[("deadlock", 1)]));
    assert!(verdict.failing == 0 && verdict.hides_deadlock);
}

#[test]
fn a_baseline_is_written_sorted_and_read_however_it_was_saved() {
    let mut baseline = Baseline::default();
    baseline.accept(&findings(&[("thread-leak", 0xb2), ("data-race", 0xa1)]));
    assert_eq!(baseline.to_string(), SAMPLE);
    let folder = TempDir::new().unwrap();
    for bytes in [
        SAMPLE.into(),
        as_windows_saves(SAMPLE),
        SAMPLE.repeat(2).into(),
    ] {
        assert_eq!(
            Baseline::read(&save(&folder, "known", bytes)).unwrap(),
            baseline
        );
    }

    let (baseline, fail_on) = (Some(baseline), "data-race, deadlock".parse().unwrap());
    let found = findings(&[("data-race", 0xa1), ("data-race", 1), ("lock-misuse", 2)]);
    let verdict = Policy { baseline, fail_on }.verdict(&found);
    assert_eq!(
        (verdict.known, verdict.failing, verdict.tolerated),
        (1, 1, 1)
    );
    assert_eq!(verdict.unseen, [SAMPLE.lines().last().unwrap()]);
}

#[test]
fn a_bad_baseline_is_named_with_its_line() {
    let folder = TempDir::new().unwrap();
    for (line, cause) in [
        ("version 2", "a baseline of version 2"),
        ("<<<<<<< HEAD", "an unresolved merge conflict"),
        ("00a1 data-race", "`00a1` is not a fingerprint"),
    ] {
        let error = Baseline::read(&save(&folder, "known", format!("# a\n{line}"))).unwrap_err();
        assert!(
            format!("{error:#}").contains(&format!("known:2: {cause}")),
            "{error:#}"
        );
    }
}

#[test]
fn a_former_fingerprint_accepts_every_caller_until_the_baseline_is_refreshed() {
    let mut found = findings(&[("data-race", 1), ("data-race", 2)]);
    for finding in &mut found {
        finding.former_fingerprint = Some(format!("{:016x}", 0xa1));
    }
    let verdict = |baseline: &Baseline| {
        let policy = Policy {
            baseline: Some(baseline.clone()),
            ..Policy::default()
        };
        let verdict = policy.verdict(&found);
        let accepted = found.iter().filter(|it| policy.accepted().covers(it));
        assert_eq!(accepted.count(), verdict.known);
        assert_eq!(verdict.unseen, [SAMPLE.lines().last().unwrap()]);
        (verdict.known, verdict.failing, verdict.outdated)
    };
    let mut baseline = Baseline::read("tests/data/baseline-v1.txt".as_ref()).unwrap();
    assert_eq!(verdict(&baseline), (2, 0, 1));
    baseline.accept(&found[..1]);
    assert_eq!(verdict(&baseline), (1, 1, 0));
}
