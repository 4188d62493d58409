//! Results files, as they are written today and as users have saved them.

use std::fs;
use std::path::Path;

use racewarden_report::results::{Incomplete, Results};
use racewarden_report::{Kind, text};
use serde_json::{Value, json};
use tempfile::TempDir;

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/results-v1.json");

fn read(json: &str) -> std::io::Result<Results> {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("results.json");
    fs::write(&path, json).unwrap();
    Results::read(&path)
}

#[test]
fn the_version_1_sample_opens_whole() {
    let results = Results::read(Path::new(SAMPLE)).unwrap();
    let saved: Value = serde_json::from_slice(&fs::read(SAMPLE).unwrap()).unwrap();
    assert_eq!(serde_json::to_value(&results).unwrap(), saved);

    let text = text::render(&results.findings[0], false) + &text::summary(&results, false);
    for part in [
        "holding `ledger` for reading, the lock at libaudit.so+0x200, the lock at 0x10000 \
         (on the stack of `main`) and the lock at 0x20000\n",
        "started at /src/main.c:18",
        "found in 3 processes",
        "incomplete: the run timed out",
    ] {
        assert!(text.contains(part), "{text}");
    }
}

#[test]
fn the_sample_of_findings_about_locks_opens_whole() {
    let path = Path::new(SAMPLE).with_file_name("locks-v1.json");
    let saved: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    assert_eq!(
        serde_json::to_value(Results::read(&path).unwrap()).unwrap(),
        saved
    );
}

#[test]
fn only_the_basic_fields_are_needed() {
    let frames = [json!({"function": "bank::deposit", "file": "src/bank.rs", "line": 41})];
    let findings = Kind::ALL.map(|kind| {
        let stacks = [json!({"role": "write", "thread": "worker-1", "frames": frames})];
        json!({"kind": kind.name(), "fingerprint": "0", "message": "m", "stacks": stacks, "new": 1})
    });
    let results =
        read(&json!({"version": 1, "findings": findings, "stats": {}}).to_string()).unwrap();
    assert!(results.findings.iter().map(|it| it.kind).eq(Kind::ALL));
    assert!(!results.complete);
    assert!(text::render(&results.findings[0], false).contains("--> src/bank.rs:41\n"));
}

#[test]
fn other_versions_and_cut_files_are_refused() {
    let error = read(r#"{"version": 2, "findings": 0}"#).unwrap_err();
    assert!(error.to_string().contains("version 2"));
    assert!(read("").is_err());
    assert!(read(&fs::read_to_string(SAMPLE).unwrap()[..500]).is_err());
}

#[test]
fn writing_replaces_the_file_in_one_step() {
    let folder = TempDir::new().unwrap();
    let (path, link) = (
        folder.path().join("results.json"),
        folder.path().join("link"),
    );
    fs::write(&path, "old").unwrap();
    let opened_before = fs::File::open(&path).unwrap();
    let results = Results::empty(Incomplete::Failed);
    results.write(&path).unwrap();
    assert_eq!(std::io::read_to_string(opened_before).unwrap(), "old");
    assert_eq!(Results::read(&path).unwrap(), results);
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);

    std::os::unix::fs::symlink(&path, &link).unwrap();
    let results = Results::empty(Incomplete::TimedOut);
    results.write(&link).unwrap();
    assert_eq!(Results::read(&path).unwrap(), results);
    assert!(
        results
            .write(&folder.path().join("absent/results.json"))
            .is_err()
    );
}
