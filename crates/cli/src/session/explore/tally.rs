//! The results of many schedules as one.

use std::collections::BTreeMap;

use racewarden_report::results::{Incomplete, Results};
use racewarden_report::{Finding, Identity};

/// Schedules may each word a warning differently, as by naming a process.
const MOST_WARNINGS: usize = 100;

pub struct Tally {
    results: Results,
    /// The index of each finding. One without a stack is told apart by its fingerprint.
    indices: BTreeMap<(Identity, Option<String>), usize>,
    dropped_warnings: u64,
}

impl Tally {
    pub fn new() -> Self {
        let mut results = Results::empty(Incomplete::NothingChecked);
        (results.complete, results.incomplete) = (true, None);
        Self {
            results,
            indices: BTreeMap::new(),
            dropped_warnings: 0,
        }
    }

    /// Counts a schedule in, and gives its findings that are new.
    pub fn add(&mut self, schedule: Results) -> Vec<Finding> {
        let all = &mut self.results;
        // The same problem is suppressed in schedule after schedule.
        let suppressed = all.stats.suppressed.max(schedule.stats.suppressed);
        all.stats.add(&schedule.stats);
        all.stats.suppressed = suppressed;
        for usage in schedule.suppressions {
            let mut known = all.suppressions.iter_mut();
            match known.find(|it| (&it.rule, &it.origin) == (&usage.rule, &usage.origin)) {
                Some(known) => known.matched = known.matched.max(usage.matched),
                None => all.suppressions.push(usage),
            }
        }
        all.snapshots.extend(schedule.snapshots);
        let before = all.findings.len();
        for finding in schedule.findings {
            let fingerprint = finding
                .events()
                .next()
                .is_none()
                .then(|| finding.fingerprint.clone());
            let index = self.indices.entry((finding.identity(), fingerprint));
            let index = *index.or_insert(all.findings.len());
            match all.findings.get_mut(index) {
                Some(first) => first.merge(&finding),
                None => all.findings.push(finding),
            }
        }
        let new = all.findings[before..].to_vec();
        schedule
            .warnings
            .into_iter()
            .for_each(|warning| self.warn(warning));
        schedule
            .incomplete
            .inspect(|&reason| self.mark_incomplete(reason));
        new
    }

    pub fn warn(&mut self, warning: String) {
        match &mut self.results.warnings {
            warnings if warnings.contains(&warning) => {}
            warnings if warnings.len() < MOST_WARNINGS => warnings.push(warning),
            _ => self.dropped_warnings += 1,
        }
    }

    pub fn mark_incomplete(&mut self, reason: Incomplete) {
        self.results.mark_incomplete(reason);
    }

    pub fn finish(mut self) -> Results {
        if self.dropped_warnings > 0 {
            let count = self.dropped_warnings;
            self.results
                .warnings
                .push(format!("{count} more warnings are left out"));
        }
        if self.results.stats.processes == 0 {
            self.results.mark_incomplete(Incomplete::NothingChecked);
        }
        self.results
    }
}
