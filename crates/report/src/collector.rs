//! Merges the findings of a run's processes, or of several traces, into one [`Results`].

use std::collections::{BTreeMap, BTreeSet};

use crate::filter::{Disposition, FindingFilter};
use crate::results::{Incomplete, Results, Stats};
use crate::suppress::Suppressions;
use crate::{Finding, Identity};

/// The results of a run so far: each problem once, with the number of processes that reported it.
#[derive(Default)]
pub struct Collector {
    /// The suppressions of the run and of each of its processes.
    pub suppressions: Suppressions,
    /// In the order of arrival. One that every process has withdrawn stays, with a count of 0.
    findings: Vec<Finding>,
    indices: BTreeMap<Identity, usize>,
    /// The indices of the findings that [`Self::take_new`] has returned.
    taken: BTreeSet<usize>,
    /// The indices of the findings that a process has reported since the last [`Self::take_new`].
    recent: Vec<usize>,
    /// The tests that have run into a finding which `take_new` had returned, each with its index.
    further_tests: Vec<(String, usize)>,
    warnings: Vec<String>,
    warned: BTreeSet<String>,
    incomplete: Option<Incomplete>,
}

impl Collector {
    /// Passes a finding through the filter of its process, and applies what it withdraws. If it is
    /// [`Disposition::New`], the caller goes on to [`Self::add`] it.
    pub fn check(&mut self, finding: &Finding, process: &mut FindingFilter) -> Disposition {
        let filtered = process.check(finding, &mut self.suppressions);
        for inversion in filtered.withdrawn {
            if let Some(&index) = self.indices.get(&inversion.identity()) {
                let count = &mut self.findings[index].count;
                *count = count.saturating_sub(inversion.count);
            }
        }
        match filtered.disposition {
            Disposition::SuppressedDeadlock => self.mark_incomplete(Incomplete::Deadlocked),
            Disposition::Repeat => {
                if let Some(&index) = self.indices.get(&finding.identity()) {
                    self.findings[index].add_repeat(finding);
                }
            }
            Disposition::New | Disposition::Suppressed | Disposition::Snapshot => {}
        }
        filtered.disposition
    }

    /// Counts a finding that is new to its process.
    pub fn add(&mut self, finding: Finding) {
        let next = self.findings.len();
        let index = *self.indices.entry(finding.identity()).or_insert(next);
        self.recent.push(index);
        if index == next {
            return self.findings.push(finding);
        }
        self.add_tests(index, &finding);
        self.findings[index].merge(&finding);
    }

    /// Adds the tests of a [`Disposition::Repeat`].
    pub fn add_repeats_tests(&mut self, repeat: &Finding) {
        if let Some(&index) = self.indices.get(&repeat.identity()) {
            self.add_tests(index, repeat);
        }
    }

    fn add_tests(&mut self, index: usize, occurrence: &Finding) {
        let new = self.findings[index].add_tests_of(occurrence);
        if self.taken.contains(&index) {
            (self.further_tests).extend(new.into_iter().map(|test| (test, index)));
        }
    }

    /// The tests that have run into a finding since [`Self::take_new`] returned that, and that no earlier call
    /// gave.
    pub fn take_further_tests(&mut self) -> Vec<(String, &Finding)> {
        let further = self.further_tests.drain(..);
        further
            .map(|(test, index)| (test, &self.findings[index]))
            .collect()
    }

    /// The findings that no earlier call returned, without those that have been withdrawn.
    pub fn take_new(&mut self) -> Vec<Finding> {
        (self.recent.drain(..))
            .filter(|&index| self.findings[index].count > 0 && self.taken.insert(index))
            .map(|index| self.findings[index].clone())
            .collect()
    }

    /// Adds a warning, unless it has been given.
    pub fn warn(&mut self, message: String) {
        if self.warned.insert(message.clone()) {
            self.warnings.push(message);
        }
    }

    /// Records that findings may be missing. The first reason is kept, unless a failure follows.
    pub fn mark_incomplete(&mut self, reason: Incomplete) {
        if self.incomplete.is_none() || reason == Incomplete::Failed {
            self.incomplete = Some(reason);
        }
    }

    /// The results, with `stats` and the use of the suppressions.
    pub fn into_results(mut self, mut stats: Stats) -> Results {
        self.findings.retain(|finding| finding.count > 0);
        stats.suppressed = self.suppressions.suppressed_count();
        let mut results = Results::new(self.findings, self.warnings, stats);
        results.suppressions = self.suppressions.usage();
        if let Some(reason) = self.incomplete {
            results.mark_incomplete(reason);
        }
        results
    }
}
