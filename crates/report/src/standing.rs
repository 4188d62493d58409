//! Which findings fail a run. The commands and the checked processes both decide it here.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::filter::Disposition;
use crate::{Finding, Kind};

/// Whether a finding fails the run, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It is new, and fails.
    Fails,
    /// It is new, but its kind was not chosen to fail.
    Tolerated,
    /// It is in the baseline.
    Known,
}

impl Standing {
    /// Judges a finding, given whether its fingerprint is in the baseline and the kinds that do not
    /// fail. A snapshot is not a problem, so it never fails.
    #[doc(hidden)]
    pub fn of(finding: &Finding, is_in_baseline: bool, tolerated: &[Kind]) -> Self {
        if is_in_baseline {
            Self::Known
        } else if finding.kind == Kind::Snapshot || tolerated.contains(&finding.kind) {
            Self::Tolerated
        } else {
            Self::Fails
        }
    }
}

/// The findings that a run reports and does not fail on.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Accepted {
    /// The fingerprints in the baseline.
    pub fingerprints: BTreeSet<String>,
    /// The kinds that were not chosen to fail.
    pub kinds: Vec<Kind>,
}

impl Accepted {
    /// Whether `finding` does not fail the run.
    pub fn covers(&self, finding: &Finding) -> bool {
        let is_in_baseline = (finding.fingerprints()).any(|it| self.fingerprints.contains(it));
        Standing::of(finding, is_in_baseline, &self.kinds) != Standing::Fails
    }

    /// Whether a process that has made `finding` prints it, halts on it and changes its exit status,
    /// as far as its options ask for these.
    ///
    /// A deadlock ends the process, so it counts even if it is accepted or suppressed: otherwise
    /// the process would end without saying why.
    #[doc(hidden)]
    pub fn fails_process(&self, finding: &Finding, disposition: Disposition) -> bool {
        match disposition {
            Disposition::New => finding.kind == Kind::Deadlock || !self.covers(finding),
            Disposition::SuppressedDeadlock => true,
            Disposition::Repeat | Disposition::Suppressed | Disposition::Snapshot => false,
        }
    }
}
