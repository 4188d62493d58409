//! `racewarden gate`.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use racewarden_gate::{Baseline, Merged, Policy, Standing, Verdict, repository};
use racewarden_report::{Kind, by_cause, text};

use crate::{console, exit, judging};

pub const HELP: &str = "\
Exit codes:
  0   no new finding that fails
  66  at least one
  2   bad usage, or results that are missing, unreadable or incomplete

Examples:
  racewarden gate --write-baseline races.baseline results/   Accept today's findings
  racewarden gate --baseline races.baseline results/         Fail on any other
  racewarden gate --fail-on data-race,deadlock a.json b.json";

/// How many lines of the baseline that match nothing are printed.
const UNSEEN_SHOWN: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    judging: judging::Options,

    /// Accept all the findings: write them to this baseline
    #[arg(long, value_name = "FILE")]
    write_baseline: Option<PathBuf>,

    /// In the new baseline, keep the lines of --baseline that these runs did not hit
    #[arg(long, requires_all = ["baseline", "write_baseline"])]
    keep_unseen: bool,

    /// Refuse fewer results files than this, as when a shard left none
    #[arg(long, value_name = "N", default_value_t = 1, hide_default_value = true)]
    expect_files: usize,

    /// Results files, and folders of them
    #[arg(required = true)]
    results: Vec<PathBuf>,
}

pub fn execute(args: &Args) -> Result<ExitCode> {
    let root = repository::root();
    let merged = Merged::read(&args.results, args.judging.rules()?, root.as_deref())?;
    let (found, expected) = (merged.files.len(), args.expect_files);
    ensure!(
        found >= expected,
        "expected {expected} results files, and found {found}"
    );
    if let Some(path) = &args.write_baseline {
        if !merged.gaps.is_empty() {
            bail!("no baseline was written, since {}", merged.gaps.join("; "));
        }
        let kept = args
            .judging
            .baseline
            .as_deref()
            .filter(|_| args.keep_unseen);
        return write_baseline(path, kept, &merged);
    }

    let policy = args.judging.policy()?;
    let verdict = policy.verdict(&merged.results.findings);
    let mut gaps = merged.gaps.clone();
    if verdict.hides_deadlock && verdict.failing == 0 {
        let gap = |file: &PathBuf| format!("{}: {}", file.display(), judging::HIDDEN_DEADLOCK);
        gaps.extend(merged.deadlocked.iter().map(gap));
    }
    let (code, outcome) = match (gaps.is_empty(), verdict.failing) {
        (false, _) => (exit::UNUSABLE, "cannot pass"),
        (true, 0) => (0, "passed"),
        (true, _) => (exit::FINDINGS, "failed"),
    };
    let files = text::counted(found as u64, "results file", "results files");
    let counts = judging::counts(&policy, &verdict);
    let details = details(&merged, &policy, &verdict);
    console::output(&format!("{details}gate {outcome}: {counts}, in {files}\n"))?;
    for gap in gaps {
        console::error(&anyhow::anyhow!(gap));
    }
    Ok(code.into())
}

/// The new findings in full, and what else the reader should know.
fn details(merged: &Merged, policy: &Policy, verdict: &Verdict) -> String {
    let (results, colour) = (&merged.results, text::use_colour(&io::stdout()));
    let mut page = String::new();
    let new = results
        .findings
        .iter()
        .filter(|it| policy.standing(it) != Standing::Known);
    for group in by_cause(new) {
        for (index, &finding) in group.iter().enumerate() {
            let note = match policy.standing(finding) {
                Standing::Fails if finding.kind == Kind::Deadlock => {
                    "no baseline makes a deadlock pass".into()
                }
                Standing::Fails => format!("its baseline line is: {}", Baseline::line_for(finding)),
                _ => "--fail-on does not name this kind".into(),
            };
            if index == 0 {
                let mut finding = finding.clone();
                finding.notes.push(note);
                page += &text::render(&finding, colour);
            } else {
                page += &format!(
                    "{}  = note: {}\n",
                    text::render_briefly(finding, colour),
                    text::escape(&note)
                );
            }
            page += if index == 0 || index + 1 == group.len() {
                "\n"
            } else {
                ""
            };
        }
    }
    if !verdict.unseen.is_empty() {
        page += "note: in the baseline, but not seen in these runs:\n";
        for line in verdict.unseen.iter().take(UNSEEN_SHOWN) {
            page += &format!("  {line}\n");
        }
        if verdict.unseen.len() > UNSEEN_SHOWN {
            page += &format!("  and {} more\n", verdict.unseen.len() - UNSEEN_SHOWN);
        }
    }
    page += &judging::outdated_baseline(verdict, colour);
    page + &text::closing(results, colour) + &text::summary(results, colour)
}

fn write_baseline(path: &Path, kept: Option<&Path>, merged: &Merged) -> Result<ExitCode> {
    let findings = &merged.results.findings;
    let mut baseline = kept.map(Baseline::read).transpose()?.unwrap_or_default();
    baseline.accept(findings);
    fs::write(path, baseline.to_string())
        .with_context(|| format!("cannot write the baseline {}", path.display()))?;
    if findings
        .iter()
        .any(|finding| finding.kind == Kind::Deadlock)
    {
        console::print(&text::warning(judging::HIDDEN_DEADLOCK, console::colour()));
    }
    let accepted = text::counted(findings.len() as u64, "finding", "findings");
    console::output(&format!("accepted {accepted} in {}\n", path.display()))?;
    Ok(ExitCode::SUCCESS)
}
