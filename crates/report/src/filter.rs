//! Decides which findings of one process are reported. The runtime, the journal reader and the
//! analysis of a trace all decide it here, in three steps:
//!
//! 1. A deadlock withdraws the lock-order inversions that predicted it, since they are one problem.
//!    It does so even if it is then suppressed.
//! 2. Suppressions apply. They come before the next step because two findings with the same sites
//!    may have different callers, of which a rule names only one.
//! 3. A finding is dropped if an earlier one had the same [`Identity`], even one that was withdrawn.

use std::collections::BTreeSet;

use crate::suppress::{Rule, RuleId, Suppressions};
use crate::{Finding, Identity, Kind};

/// What one process has reported so far.
#[derive(Default)]
pub struct FindingFilter {
    /// The suppressions that apply to this process alone.
    own_rules: Vec<RuleId>,
    reported: BTreeSet<Identity>,
    /// The inversions that a deadlock may yet withdraw, with this process's addresses.
    inversions: Vec<Finding>,
}

/// What becomes of a finding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disposition {
    /// It is reported.
    New,
    /// The process has reported the same problem before.
    Repeat,
    /// A suppression hides it.
    Suppressed,
    /// A suppression hides it, but it is a deadlock and ends the process, so the run is incomplete.
    SuppressedDeadlock,
    /// It is a snapshot of the threads, which is shown but never counted.
    Snapshot,
}

/// The result of [`FindingFilter::check`].
#[must_use]
pub struct Filtered {
    /// What becomes of the finding.
    pub disposition: Disposition,
    /// Findings that were [`Disposition::New`] earlier, and that no longer count.
    pub withdrawn: Vec<Finding>,
}

impl FindingFilter {
    /// A filter for a process that has reported nothing.
    pub const fn new() -> Self {
        Self {
            own_rules: Vec::new(),
            reported: BTreeSet::new(),
            inversions: Vec::new(),
        }
    }

    /// Adds rules that apply to this process alone. `suppressions` counts their use, and must be the
    /// set that is passed to [`Self::check`].
    pub fn add_rules(&mut self, rules: Vec<Rule>, suppressions: &mut Suppressions) {
        self.own_rules.extend(suppressions.register(rules));
        self.own_rules.sort_unstable();
        self.own_rules.dedup();
    }

    /// Takes the next finding of the process.
    pub fn check(&mut self, finding: &Finding, suppressions: &mut Suppressions) -> Filtered {
        let withdrawn = self.withdraw_inversions(finding);
        let disposition = if finding.kind == Kind::Snapshot {
            Disposition::Snapshot
        } else if suppressions.suppresses(finding, &self.own_rules) {
            match finding.kind {
                Kind::Deadlock => Disposition::SuppressedDeadlock,
                _ => Disposition::Suppressed,
            }
        } else if self.reported.insert(finding.identity()) {
            if finding.kind == Kind::LockOrderInversion {
                self.inversions.push(finding.clone());
            }
            Disposition::New
        } else {
            Disposition::Repeat
        };
        Filtered {
            disposition,
            withdrawn,
        }
    }

    /// Records that a [`Disposition::New`] finding was not reported after all, so that no deadlock
    /// withdraws it.
    pub fn forget(&mut self, finding: &Finding) {
        self.inversions.retain(|inversion| inversion != finding);
    }

    fn withdraw_inversions(&mut self, deadlock: &Finding) -> Vec<Finding> {
        if !deadlock.cycle {
            return Vec::new();
        }
        let predicted = |inversion: &mut Finding| inversion.predicted(deadlock);
        self.inversions.extract_if(.., predicted).collect()
    }
}
