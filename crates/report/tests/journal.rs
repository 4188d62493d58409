//! Gathering the journals of many processes, some of which end badly.

use std::fs::File;
use std::io::Write;

use racewarden_report::journal::{JournalReader, Record, VERSION};
use racewarden_report::raw::*;
use racewarden_report::results::Incomplete;
use racewarden_report::{Resolver, text};
use tempfile::TempDir;

fn raw(site: u64) -> RawFinding {
    let free = RawEvent {
        thread: Some(1),
        stack: vec![site],
    };
    let block = HeapBlock {
        address: 64,
        size: 8,
        allocated: free.clone(),
        freed: Some(free.clone()),
    };
    let problem = Problem::DoubleFree { free, block };
    RawFinding {
        clues: Default::default(),
        live: Default::default(),
        problem,
        threads: Vec::new(),
        modules: Vec::new(),
    }
}

fn started(version: u32) -> Vec<u8> {
    Record::Started {
        version,
        pid: 7,
        program: "app".into(),
        lists_modules: false,
    }
    .to_line()
}

fn found(id: u64, site: u64) -> Vec<u8> {
    Record::Raw {
        id,
        finding: raw(site),
    }
    .to_line()
}

fn resolved(id: u64, site: u64) -> Vec<u8> {
    Record::Resolved {
        id,
        finding: Resolver::new().resolve(&raw(site)),
    }
    .to_line()
}

fn append(folder: &TempDir, name: &str, parts: &[Vec<u8>]) {
    let file = File::options()
        .create(true)
        .append(true)
        .open(folder.path().join(name));
    file.unwrap().write_all(&parts.concat()).unwrap();
}

fn reader() -> (TempDir, JournalReader) {
    let folder = TempDir::new().unwrap();
    let reader = JournalReader::new(folder.path());
    (folder, reader)
}

#[test]
fn processes_merge_and_each_finding_is_given_once() {
    let (folder, mut reader) = reader();
    let warning = Record::Warning {
        message: "history is short".into(),
    }
    .to_line();
    let process = [started(VERSION), warning, found(0, 10), resolved(0, 10)];
    append(&folder, "1", &process);
    assert_eq!(reader.poll().unwrap(), [Resolver::new().resolve(&raw(10))]);
    append(&folder, "2", &process);
    append(&folder, "2", &[found(1, 10), resolved(1, 10)]);
    assert_eq!(reader.poll().unwrap(), []);

    let (late, results) = reader.finish().unwrap();
    assert_eq!(late, []);
    assert_eq!(results.findings[0].count, 2);
    assert_eq!(results.warnings, ["history is short"]);
    assert!(results.complete);
    let summary = "racewarden: 1 finding (1 double-free) in 2 processes, 1 warning\n";
    assert_eq!(text::summary(&results, false), summary);
}

#[test]
fn a_line_may_arrive_a_byte_at_a_time() {
    let (folder, mut reader) = reader();
    for byte in [started(VERSION), resolved(0, 10)].concat() {
        assert_eq!(reader.poll().unwrap(), []);
        append(&folder, "1", &[vec![byte]]);
    }
    assert_eq!(reader.poll().unwrap().len(), 1);
    assert!(reader.finish().unwrap().1.warnings.is_empty());
}

#[test]
fn a_process_killed_while_resolving_loses_nothing() {
    let (folder, mut reader) = reader();
    let torn = resolved(0, 10)[..40].to_vec();
    append(
        &folder,
        "1",
        &[started(VERSION), found(0, 10), found(1, 10), torn],
    );
    assert_eq!(reader.poll().unwrap(), []);
    let (late, results) = reader.finish().unwrap();
    assert_eq!(late, [Resolver::new().resolve(&raw(10))]);
    assert_eq!(results.findings, late);
    assert_eq!(results.stats.damaged_records, 1);
}

#[test]
fn a_raw_repeat_does_not_count_its_process_twice() {
    let (folder, reader) = reader();
    append(
        &folder,
        "1",
        &[
            started(VERSION),
            found(0, 10),
            resolved(0, 10),
            found(1, 10),
        ],
    );
    assert_eq!(reader.finish().unwrap().1.findings[0].count, 1);
}

#[test]
fn a_raw_finding_whose_id_is_reused_is_kept_and_counts_its_process_once() {
    let (folder, reader) = reader();
    let records = [started(VERSION), found(0, 10), found(0, 20), found(0, 10)];
    append(&folder, "1", &records);
    let findings = reader.finish().unwrap().1.findings;
    assert_eq!(Vec::from_iter(findings.iter().map(|it| it.count)), [1, 1]);
}

#[test]
fn ids_start_afresh_after_exec() {
    let (folder, reader) = reader();
    append(&folder, "1", &[started(VERSION), found(0, 10)]);
    append(
        &folder,
        "1",
        &[started(VERSION), found(0, 20), resolved(0, 20)],
    );
    assert_eq!(reader.finish().unwrap().1.findings.len(), 2);
}

#[test]
fn damage_is_a_warning_and_reading_goes_on() {
    let (folder, reader) = reader();
    append(
        &folder,
        "1",
        &[started(VERSION + 1), b"\xff{\n".to_vec(), resolved(0, 10)],
    );
    std::fs::create_dir(folder.path().join("2")).unwrap();
    let (_, results) = reader.finish().unwrap();
    assert_eq!(
        (results.findings.len(), results.stats.damaged_records),
        (1, 2)
    );
    let warnings = results.warnings.join("\n");
    for part in [
        "another version",
        "`app` (process 7) is damaged",
        "not a regular file",
    ] {
        assert!(warnings.contains(part), "{warnings}");
    }
}

#[test]
fn no_process_is_not_a_clean_run() {
    let (_folder, reader) = reader();
    let (_, results) = reader.finish().unwrap();
    assert_eq!(
        (results.complete, results.incomplete),
        (false, Some(Incomplete::NothingChecked))
    );
    assert!(text::summary(&results, false).contains("nothing was checked"));
}

#[test]
fn a_missing_folder_is_an_error() {
    let (folder, mut reader) = reader();
    drop(folder);
    assert!(reader.poll().is_err());
    assert!(reader.finish().is_err());
}

#[test]
fn quiet_files_among_thousands_are_heard_in_turn() {
    let (folder, mut reader) = reader();
    for process in 0..2000 {
        append(&folder, &process.to_string(), &[started(VERSION)]);
    }
    assert_eq!(reader.poll().unwrap(), []);
    for process in (0..2000).step_by(100) {
        append(&folder, &process.to_string(), &[resolved(0, process + 1)]);
    }
    let heard: usize = (0..8).map(|_| reader.poll().unwrap().len()).sum();
    assert_eq!(heard, 20);
    assert_eq!(reader.finish().unwrap().1.stats.processes, 2000);
}
