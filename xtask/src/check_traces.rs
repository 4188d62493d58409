//! `cargo xtask check-traces`: holds `racewarden analyze` to a folder of traces with known answers.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::workspace;

const COLUMNS: [&str; 4] = ["file", "events", "racy_variables", "lock_order_inversion"];

/// The arguments of `cargo xtask check-traces`.
#[derive(clap::Args)]
pub struct Options {
    /// Holds expected.tsv, with the columns file, events, racy_variables and lock_order_inversion
    folder: PathBuf,
    /// Check this `racewarden`, in place of a release build of the checkout
    #[arg(long, value_name = "PATH")]
    command: Option<PathBuf>,
}

/// Checks each trace, and its conversion to JSON Lines.
pub fn run(options: &Options) -> Result<()> {
    let path = options.folder.join("expected.tsv");
    let table = racewarden_report::saved::read(&path)
        .with_context(|| format!("cannot read {}", path.display()))?;
    let mut rows = racewarden_report::saved::entries(&table)
        .map(|(number, line)| (number, line.split('\t').map(str::trim).collect::<Vec<_>>()));
    ensure!(
        rows.next().is_some_and(|(_, header)| header == COLUMNS),
        "{} does not start with the columns {}",
        path.display(),
        COLUMNS.join(", ")
    );
    let command = (options.command.clone()).map_or_else(workspace::build_racewarden, Ok)?;
    let (mut checked, mut wrong) = (0, 0);
    for (number, row) in rows {
        let &[file, events, racy, verdict @ ("yes" | "no" | "either")] = &row[..] else {
            bail!("{}:{number}: this is no row of the table", path.display());
        };
        let outcome = check(
            &command,
            &options.folder.join(file),
            [events, racy, verdict],
        );
        checked += 1;
        wrong += usize::from(outcome.is_err());
        match outcome {
            Ok(found) => println!("ok     {file}: {}", found.join(" ")),
            Err(error) => println!("WRONG  {file}: {error:#}"),
        }
    }
    ensure!(checked > 0, "{} lists no trace", path.display());
    ensure!(wrong == 0, "{wrong} of {checked} traces do not match");
    println!("all {checked} traces match");
    Ok(())
}

fn check(command: &Path, trace: &Path, expected: [&str; 3]) -> Result<[String; 3]> {
    let found = answers(command, trace)?;
    for ((column, found), expected) in COLUMNS[1..].iter().zip(&found).zip(expected) {
        ensure!(
            found == expected || expected == "either",
            "{column} is {found}, not {expected}"
        );
    }
    let converted = workspace::output_folder("tmp")?.join("converted.jsonl");
    let mut convert = Command::new(command);
    crate::process::output_of(convert.arg("convert").arg(trace).arg("-o").arg(&converted))?;
    let again = answers(command, &converted)?;
    ensure!(again == found, "as JSON Lines it gives {again:?}");
    fs::remove_file(converted)?;
    Ok(found)
}

/// The last three columns, as the command finds them.
fn answers(command: &Path, trace: &Path) -> Result<[String; 3]> {
    let output = Command::new(command)
        .args(["analyze", "--json", "/dev/stdout"])
        .arg(trace)
        .output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(matches!(output.status.code(), Some(0 | 66)), "{errors}");
    let results: Value = serde_json::from_slice(&output.stdout)?;
    let findings = results["findings"].as_array().context("no findings")?;
    let has_cycle = (findings.iter())
        .any(|it| it["kind"] == "lock-order-inversion" || it["kind"] == "deadlock");
    Ok([
        results["stats"]["events"].to_string(),
        results["stats"]["racy_variables"].to_string(),
        if has_cycle { "yes" } else { "no" }.into(),
    ])
}
