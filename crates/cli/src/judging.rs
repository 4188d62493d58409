//! The options that say what does not fail, and what is printed about their use.

use std::path::PathBuf;

use anyhow::Result;
use racewarden_gate::{Baseline, Kinds, Policy, Verdict};
use racewarden_report::suppress::{self, Rule};
use racewarden_report::text;

#[derive(clap::Args, Default)]
#[group(id = "judging")]
pub struct Options {
    /// Leave out what this file suppresses, in ThreadSanitizer's format; may be repeated
    #[arg(long, value_name = "FILE")]
    pub suppressions: Vec<PathBuf>,

    /// The known findings, which do not fail
    #[arg(long, value_name = "FILE")]
    pub baseline: Option<PathBuf>,

    /// The kinds of finding that fail, separated by commas, or `none` [default: all]
    #[arg(long, value_name = "KINDS")]
    pub fail_on: Option<Kinds>,
}

impl Options {
    pub fn rules(&self) -> Result<Vec<Rule>> {
        let mut rules = Vec::new();
        for file in &self.suppressions {
            rules.extend(suppress::read(file)?);
        }
        Ok(rules)
    }

    pub fn policy(&self) -> Result<Policy> {
        Ok(Policy {
            baseline: self.baseline.as_deref().map(Baseline::read).transpose()?,
            fail_on: self.fail_on.clone().unwrap_or_default(),
        })
    }
}

/// Why a run whose deadlock does not fail is still no pass.
pub const HIDDEN_DEADLOCK: &str = "a deadlock ended a process before all of it was checked, so the \
    run cannot pass even though that finding is accepted";

/// Says how to refresh the baseline, if some of its lines accept more than they should.
pub fn outdated_baseline(verdict: &Verdict, colour: bool) -> String {
    if verdict.outdated == 0 {
        return String::new();
    }
    let lines = text::counted(
        verdict.outdated as u64,
        "line that accepts",
        "lines that accept",
    );
    let message = format!(
        "the baseline has {lines} a finding inside a dependency for every caller, new ones too; \
         to accept only today's callers, run `racewarden gate --baseline FILE --write-baseline FILE \
         --keep-unseen RESULTS`"
    );
    text::warning(&message, colour)
}

/// `1 new, 2 known, 0 no longer seen`.
pub fn counts(policy: &Policy, verdict: &Verdict) -> String {
    let mut text = format!("{} new", verdict.failing + verdict.tolerated);
    if verdict.tolerated > 0 {
        text += &format!(" ({} outside --fail-on)", verdict.tolerated);
    }
    if policy.baseline.is_some() {
        let (known, unseen) = (verdict.known, verdict.unseen.len());
        text += &format!(", {known} known, {unseen} no longer seen");
    }
    text
}
