//! Collects the findings of some traces, up to a limit for each kind and trace.

use std::collections::BTreeMap;

use racewarden_report::collector::Collector;
use racewarden_report::filter::{Disposition, FindingFilter};
use racewarden_report::results::{Incomplete, Results, Stats};
use racewarden_report::suppress::Rule;
use racewarden_report::{Finding, Kind};

pub(crate) struct Findings {
    collector: Collector,
    /// How many of each kind a trace may have.
    most: usize,
    trace: CurrentTrace,
}

/// What belongs to the trace that is being read. A trace counts as one process.
#[derive(Default)]
struct CurrentTrace {
    filter: FindingFilter,
    counts: BTreeMap<Kind, usize>,
}

impl Findings {
    pub(crate) fn new(rules: Vec<Rule>, most: usize) -> Self {
        let mut collector = Collector::default();
        collector.suppressions.add(rules);
        Self {
            collector,
            most,
            trace: CurrentTrace::default(),
        }
    }

    pub(crate) fn has_rules(&self) -> bool {
        self.collector.suppressions.rules().next().is_some()
    }

    /// Adds suppressions for this trace alone.
    pub(crate) fn suppress(&mut self, rules: Vec<Rule>) {
        (self.trace.filter).add_rules(rules, &mut self.collector.suppressions);
    }

    /// Whether a finding of this kind has been left out because of the limit.
    pub(crate) fn is_full(&self, kind: Kind) -> bool {
        (self.trace.counts.get(&kind)).is_some_and(|&count| count > self.most)
    }

    pub(crate) fn add(&mut self, finding: Finding) {
        let kind = finding.kind;
        // A recorded finding comes with a count, but one trace is one process.
        let finding = Finding {
            count: 1,
            ..finding
        };
        if self.is_full(kind) {
            return;
        }
        match self.collector.check(&finding, &mut self.trace.filter) {
            Disposition::New => {}
            Disposition::Repeat => return self.collector.add_repeats_tests(&finding),
            _ => return,
        }
        *self.trace.counts.entry(kind).or_default() += 1;
        if !self.is_full(kind) {
            return self.collector.add(finding);
        }
        self.trace.filter.forget(&finding);
        self.mark_incomplete(Incomplete::TooManyFindings);
        self.warn(format!(
            "only the first {} findings of kind {kind} are listed; `--max-findings` raises that",
            self.most
        ));
    }

    pub(crate) fn warn(&mut self, message: String) {
        self.collector.warn(message);
    }

    /// Records that findings may be missing.
    pub(crate) fn mark_incomplete(&mut self, reason: Incomplete) {
        self.collector.mark_incomplete(reason);
    }

    /// Ends a trace, and gives the findings that no earlier one had.
    pub(crate) fn end_trace(&mut self) -> Vec<Finding> {
        self.trace = CurrentTrace::default();
        self.collector.take_new()
    }

    pub(crate) fn take_results(&mut self, stats: Stats) -> Results {
        std::mem::take(&mut self.collector).into_results(stats)
    }
}
