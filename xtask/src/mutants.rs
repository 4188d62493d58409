//! Measures how often a race's cause is the line that was broken.
//!
//! Each mutant is a clean fixture with one acquire or release made relaxed, or one critical section left
//! without its lock.

use std::collections::BTreeSet;
use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use racewarden_report::results::Results;
use racewarden_report::{Kind, file_name};

use crate::workspace;

/// Each order, and what it becomes. An order that has two halves loses each in turn.
const WEAKENINGS: [(&str, &str); 16] = [
    ("memory_order_release", "memory_order_relaxed"),
    ("memory_order_acquire", "memory_order_relaxed"),
    ("memory_order_acq_rel", "memory_order_acquire"),
    ("memory_order_acq_rel", "memory_order_release"),
    ("__ATOMIC_RELEASE", "__ATOMIC_RELAXED"),
    ("__ATOMIC_ACQUIRE", "__ATOMIC_RELAXED"),
    ("__ATOMIC_ACQ_REL", "__ATOMIC_ACQUIRE"),
    ("__ATOMIC_ACQ_REL", "__ATOMIC_RELEASE"),
    ("(acquire)", "(relaxed)"),
    (", release)", ", relaxed)"),
    (", acq_rel)", ", acquire)"),
    (", acq_rel)", ", release)"),
    ("Release", "Relaxed"),
    ("Acquire", "Relaxed"),
    ("AcqRel", "Acquire"),
    ("AcqRel", "Release"),
];
const LOCKS: [(&str, &str); 4] = [
    ("pthread_mutex_lock", "pthread_mutex_unlock"),
    ("pthread_rwlock_wrlock", "pthread_rwlock_unlock"),
    ("pthread_rwlock_rdlock", "pthread_rwlock_unlock"),
    ("pthread_spin_lock", "pthread_spin_unlock"),
];
const GUARDS: [&str; 2] = ["std::lock_guard", "std::scoped_lock"];
const FOLDERS: [&str; 5] = ["atomics", "locks", "races", "rust", "sync"];

/// The least share of the racy mutants that blame their change, and the most that blame only other lines.
const AIMS: [f64; 2] = [0.90, 0.02];

#[derive(clap::Args)]
pub struct Options {
    /// Use this command, and build none
    #[arg(long, value_name = "PATH")]
    racewarden: Option<PathBuf>,

    /// Only the fixtures with this in their names
    #[arg(default_value = "")]
    filter: String,
}

struct Mutant {
    source: String,
    /// The changed statement, or the critical section.
    lines: RangeInclusive<u32>,
    /// A relaxed fence is no operation, so it cannot be blamed. The atomic operations beside it can.
    is_fence: bool,
}

fn with_lines(lines: &[&str], changes: &[(usize, String)]) -> String {
    let changed = |index: usize| {
        changes
            .iter()
            .find(|it| it.0 == index)
            .map(|it| it.1.as_str())
    };
    (lines.iter().enumerate())
        .flat_map(|(index, &line)| [changed(index).unwrap_or(line), "\n"])
        .collect()
}

fn weakened(lines: &[&str], index: usize) -> Vec<Mutant> {
    let (line, mut mutants) = (lines[index], Vec::new());
    let code = line.split("//").next().unwrap_or_default();
    let ends = |line: &&str| {
        line.split("//")
            .next()
            .is_none_or(|it| !it.trim_end().ends_with([',', '(']))
    };
    let first = lines[..index].iter().rposition(ends).map_or(0, |it| it + 1);
    let is_declaration = ["use ", "#", "constexpr "]
        .iter()
        .any(|it| lines[first].starts_with(it));
    for (strong, weak) in WEAKENINGS.iter().filter(|_| !is_declaration) {
        for (at, _) in code.match_indices(strong) {
            let mut changed = format!("{}{weak}{}", &line[..at], &line[at + strong.len()..]);
            // Rust refuses a relaxed fence.
            if changed.contains("fence(") && changed.contains("Relaxed)") {
                changed.clear();
            }
            mutants.push(Mutant {
                source: with_lines(lines, &[(index, changed)]),
                lines: first as u32 + 1..=index as u32 + 1,
                is_fence: code.contains("fence("),
            });
        }
    }
    mutants
}

fn unlocked(lines: &[&str], index: usize) -> Option<Mutant> {
    let (line, later) = (lines[index], index + 1..lines.len());
    let indent = |line: &str| line.len() - line.trim_start().len();
    let (end, mut changes) = if GUARDS.iter().any(|it| line.trim_start().starts_with(it)) {
        let closes = |&it: &usize| {
            lines[it].trim_start().starts_with('}') && indent(lines[it]) < indent(line)
        };
        (later.into_iter().find(closes)?, Vec::new())
    } else {
        let (lock, unlock) = LOCKS
            .iter()
            .find(|it| line.trim_start().starts_with(it.0))?;
        let unlock = line.split(" //").next()?.replace(lock, unlock);
        let end = later
            .into_iter()
            .find(|&it| lines[it].starts_with(&unlock))?;
        (end, vec![(end, String::new())])
    };
    changes.push((index, String::new()));
    let section = &lines[index..end];
    (!section.iter().any(|it| it.contains("wait("))).then(|| Mutant {
        source: with_lines(lines, &changes),
        lines: index as u32 + 1..=end as u32 + 1,
        is_fence: false,
    })
}

/// The lines of the mutant in the stacks that the causes of its races blame, or `None` if it has no race.
fn blamed(
    racewarden: &Path,
    fixture: &Path,
    mutant: &Mutant,
    folder: &Path,
) -> Result<Option<BTreeSet<u32>>> {
    let name = file_name(fixture.to_str().unwrap_or_default());
    let (source, built, json) = (
        folder.join(name),
        folder.join("mutant"),
        folder.join("results.json"),
    );
    let is_rust = name.ends_with(".rs");
    let orders = if is_rust {
        "use std::sync::atomic::Ordering::*;"
    } else {
        ""
    };
    fs::write(&source, mutant.source.clone() + orders)?;
    let compiler: &[&str] = match fixture.extension().and_then(|it| it.to_str()) {
        Some("rs") => &["rustc", "--edition", "2021", "-Awarnings"],
        Some("c") => &["cc", "-O1", "-w"],
        _ => &["c++", "-std=c++20", "-O1", "-w"],
    };
    let flags = mutant
        .source
        .lines()
        .find_map(|it| it.strip_prefix("// flags:"));
    let mut build = Command::new(racewarden);
    build
        .args(compiler)
        .args(["-g", "-o"])
        .args([&built, &source]);
    let status = build
        .args(flags.unwrap_or_default().split_whitespace())
        .status()?;
    ensure!(status.success(), "cannot build {}", source.display());
    let mut run = Command::new(racewarden);
    run.args(["run", "--timeout", "20", "--json"])
        .arg(&json)
        .arg("--")
        .arg(&built);
    run.stdout(Stdio::null()).stderr(Stdio::null()).status()?;
    let results: Results = serde_json::from_slice(&fs::read(&json)?)?;
    let races: Vec<_> = results
        .findings
        .iter()
        .filter(|it| it.kind == Kind::DataRace)
        .collect();
    let mut lines = BTreeSet::new();
    for stack in races.iter().flat_map(|it| it.blamed()) {
        let own = stack
            .frames
            .iter()
            .filter(|it| it.file.as_deref().map(file_name) == Some(name));
        // A caller may have passed the order, or have had the critical section.
        lines.extend(own.filter_map(|it| it.line));
    }
    Ok((!races.is_empty()).then_some(lines))
}

/// Whether `lines` include the mutant's change. For a fence that is the nearest relaxed operation on its side.
fn is_right(mutant: &Mutant, original: &[&str], lines: &BTreeSet<u32>) -> bool {
    let at = *mutant.lines.start() as usize - 1;
    let is_relaxed = |&index: &usize| {
        original[index].to_lowercase().contains("relaxed") || original[index].contains("fetch_sub")
    };
    let before = (0..at)
        .rfind(is_relaxed)
        .filter(|_| !original[at].to_lowercase().contains("release"));
    let after = (at..original.len())
        .find(is_relaxed)
        .filter(|_| !original[at].to_lowercase().contains("acquire"));
    let mut beside = before.into_iter().chain(after).filter(|_| mutant.is_fence);
    lines.iter().any(|it| mutant.lines.contains(it))
        || beside.any(|it| lines.contains(&(it as u32 + 1)))
}

/// Prints the mutants whose change is not blamed, and the shares.
pub fn run(options: &Options) -> Result<()> {
    let racewarden = options
        .racewarden
        .clone()
        .map_or_else(workspace::build_racewarden, Ok)?;
    let (folder, mut fixtures) = (workspace::output_folder("mutants")?, BTreeSet::new());
    for name in FOLDERS {
        for entry in fs::read_dir(workspace::root().join("fixtures").join(name))? {
            fixtures.insert(entry?.path());
        }
    }
    let (mut all, mut racy, mut right, mut wrong, mut fences) = (0, 0, 0, 0, 0);
    for fixture in fixtures
        .iter()
        .filter(|it| it.is_file() && it.to_string_lossy().contains(&options.filter))
    {
        let source = fs::read_to_string(fixture)?;
        if !source.starts_with("// expect: clean") || source.contains("#include \"") {
            continue;
        }
        let lines: Vec<&str> = source.lines().collect();
        for mutant in (0..lines.len())
            .flat_map(|it| weakened(&lines, it).into_iter().chain(unlocked(&lines, it)))
        {
            all += 1;
            let Some(blamed) = blamed(&racewarden, fixture, &mutant, &folder)? else {
                continue;
            };
            racy += 1;
            if is_right(&mutant, &lines, &blamed) {
                right += 1;
                fences += u32::from(mutant.is_fence);
            } else {
                wrong += u32::from(!blamed.is_empty());
                println!("{}:{:?} blames {blamed:?}", fixture.display(), mutant.lines);
            }
        }
    }
    println!(
        "{racy} of {all} mutants race; {right} blame the change ({fences} of them beside a fence), and {wrong} blame only other lines"
    );
    let share = |count: u32| f64::from(count) / f64::from(racy);
    ensure!(
        share(right) >= AIMS[0] && share(wrong) <= AIMS[1],
        "too few causes are right"
    );
    Ok(())
}
