//! `racewarden report`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{fs, io};

use anyhow::{Context, Result};
use racewarden_formats::{Report, dot, github, html, junit, sarif};
use racewarden_gate::{Merged, Standing, repository};
use racewarden_report::text;

use crate::{console, judging};

pub const HELP: &str = "\
It exits with 0 whatever was found, and with 2 if a file cannot be read. `racewarden gate` is the
command that fails.

Examples:
  racewarden report results/                        Read the findings of every shard
  racewarden report -o races.html results/          One page to browse or publish
  racewarden report -o races.sarif results/         For GitHub code scanning
  racewarden report --format github --baseline races.baseline results/
  racewarden report --format dot races.json | dot -Tsvg > cycles.svg";

#[derive(clap::Args)]
pub struct Args {
    /// What to write [default: as the extension of --output says, or else text]
    #[arg(long)]
    format: Option<Format>,

    /// Write to this file instead of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// The folder that source paths are relative to [default: the top of the checkout]
    #[arg(long, value_name = "FOLDER")]
    root: Option<PathBuf>,

    #[command(flatten)]
    judging: judging::Options,

    /// Results files, and folders of them
    #[arg(required = true)]
    results: Vec<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// For people
    Text,
    /// One merged results file
    Json,
    /// SARIF 2.1.0, for code scanning
    Sarif,
    /// JUnit XML, for test dashboards
    Junit,
    /// Annotations, when printed in a GitHub Actions step
    Github,
    /// One self-contained page
    Html,
    /// The lock and wait cycles, for Graphviz
    Dot,
}

impl Format {
    fn of_file(path: &Path) -> Option<Self> {
        Some(match path.extension()?.to_str()? {
            "json" => Self::Json,
            "sarif" => Self::Sarif,
            "xml" => Self::Junit,
            "html" => Self::Html,
            "dot" | "gv" => Self::Dot,
            _ => return None,
        })
    }
}

pub fn execute(args: &Args) -> Result<ExitCode> {
    let root = match &args.root {
        // The checkout in which the runs were made need not be on this machine.
        Some(root) => Some(root.canonicalize().or_else(|_| std::path::absolute(root))?),
        None => repository::root(),
    };
    let policy = args.judging.policy()?;
    let merged = Merged::read(&args.results, args.judging.rules()?, root.as_deref())?;
    let report = Report {
        merged: &merged,
        policy: &policy,
        root: root.as_deref(),
    };
    let format = args
        .format
        .or_else(|| Format::of_file(args.output.as_ref()?));
    let page = match format.unwrap_or(Format::Text) {
        Format::Text => as_text(
            report,
            args.output.is_none() && text::use_colour(&io::stdout()),
        ),
        Format::Json => serde_json::to_string_pretty(&merged.results)? + "\n",
        Format::Sarif => sarif::render(report),
        Format::Junit => junit::render(report),
        Format::Github => github::render(report),
        Format::Html => html::render(report),
        Format::Dot => dot::render(report),
    };
    match &args.output {
        Some(path) => {
            fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))?
        }
        None => console::output(&page)?,
    }
    for gap in &merged.gaps {
        console::print(&text::warning(gap, console::colour()));
    }
    Ok(ExitCode::SUCCESS)
}

fn as_text(report: Report<'_>, colour: bool) -> String {
    let (results, policy) = (&report.merged.results, report.policy);
    let new = results
        .findings
        .iter()
        .filter(|it| policy.standing(it) != Standing::Known);
    let mut page = text::render_all(new.clone(), colour);
    page += &text::closing(results, colour);
    page += &(text::test_list(new, colour) + &text::summary(results, colour));
    if policy.baseline.is_some() {
        let counts = judging::counts(policy, &policy.verdict(&results.findings));
        page += &format!("racewarden: {counts}\n");
    }
    page
}
