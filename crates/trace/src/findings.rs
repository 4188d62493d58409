//! The findings of some traces: what is not suppressed, each problem once.

use std::collections::{BTreeMap, BTreeSet};

use racewarden_report::results::{Incomplete, Results, Stats};
use racewarden_report::suppress::{Rule, RuleId, Sieve};
use racewarden_report::{Finding, Identity, Kind};

pub(crate) struct Findings {
    sieve: Sieve,
    /// How many of each kind a trace may have.
    most: usize,
    /// Those of the traces that have ended.
    merged: Vec<Finding>,
    indices: BTreeMap<Identity, usize>,
    warnings: Vec<String>,
    warned: BTreeSet<String>,
    incomplete: Option<Incomplete>,
    trace: OfTrace,
}

/// What belongs to the trace that is being read.
#[derive(Default)]
struct OfTrace {
    findings: Vec<Finding>,
    identities: BTreeSet<Identity>,
    counts: BTreeMap<Kind, usize>,
    rules: Vec<RuleId>,
}

impl Findings {
    pub(crate) fn new(rules: Vec<Rule>, most: usize) -> Self {
        let mut sieve = Sieve::new();
        sieve.add(rules);
        Self {
            sieve,
            most,
            merged: Vec::new(),
            indices: BTreeMap::new(),
            warnings: Vec::new(),
            warned: BTreeSet::new(),
            incomplete: None,
            trace: OfTrace::default(),
        }
    }

    pub(crate) fn has_rules(&self) -> bool {
        self.sieve.rules().next().is_some()
    }

    /// Adds suppressions for this trace alone.
    pub(crate) fn suppress(&mut self, rules: Vec<Rule>) {
        self.trace.rules.extend(self.sieve.enrol(rules));
    }

    /// Whether one of this kind has been left out.
    pub(crate) fn is_full(&self, kind: Kind) -> bool {
        (self.trace.counts.get(&kind)).is_some_and(|&count| count > self.most)
    }

    pub(crate) fn add(&mut self, finding: Finding) {
        let kind = finding.kind;
        if kind == Kind::Snapshot || self.is_full(kind) {
            return;
        }
        if finding.cycle {
            self.trace.findings.retain(|it| !it.foretold(&finding));
        }
        if self.sieve.catches(&finding, &self.trace.rules) {
            if kind == Kind::Deadlock {
                self.fall_short(Incomplete::Deadlocked);
            }
        } else if self.trace.identities.insert(finding.identity()) {
            *self.trace.counts.entry(kind).or_default() += 1;
            if !self.is_full(kind) {
                return self.trace.findings.push(finding);
            }
            self.fall_short(Incomplete::TooManyFindings);
            self.warn(format!(
                "only the first {} findings of kind {kind} are listed; `--max-findings` raises that",
                self.most
            ));
        }
    }

    pub(crate) fn warn(&mut self, message: String) {
        if self.warned.insert(message.clone()) {
            self.warnings.push(message);
        }
    }

    /// Records that there may be more to find. A failure outweighs the other reasons.
    pub(crate) fn fall_short(&mut self, reason: Incomplete) {
        if self.incomplete.is_none() || reason == Incomplete::Failed {
            self.incomplete = Some(reason);
        }
    }

    /// Ends a trace, and gives the findings that no earlier one had.
    pub(crate) fn end_trace(&mut self) -> &[Finding] {
        let known = self.merged.len();
        for finding in std::mem::take(&mut self.trace).findings {
            let next = self.merged.len();
            let index = *self.indices.entry(finding.identity()).or_insert(next);
            match self.merged.get_mut(index) {
                Some(first) => first.count = first.count.saturating_add(1),
                None => self.merged.push(finding),
            }
        }
        &self.merged[known..]
    }

    pub(crate) fn into_results(self, mut stats: Stats) -> Results {
        stats.suppressed = self.sieve.caught();
        let mut results = Results::new(self.merged, self.warnings, stats);
        results.suppressions = self.sieve.usage();
        if let Some(reason) = self.incomplete {
            results.mark_incomplete(reason);
        }
        results
    }
}
