//! Which findings fail.

use std::str::FromStr;

use racewarden_report::journal::accepted::Accepted;
use racewarden_report::{Finding, Kind, Standing};

use crate::Baseline;

/// A choice of kinds: `all`, `none`, or names separated by commas. The default is `all`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Kinds {
    /// The kinds that were not chosen.
    others: Vec<Kind>,
}

impl FromStr for Kinds {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let kind = |name: &str| {
            let found = Kind::ALL
                .into_iter()
                .find(|kind| kind.name() == name.trim());
            found.ok_or_else(|| {
                let known = Kind::ALL.map(Kind::name).join(", ");
                format!("`{name}` is no kind of finding; give `all`, `none`, or some of {known}")
            })
        };
        let chosen = match list {
            "all" => Kind::ALL.into(),
            "none" => Vec::new(),
            _ => list.split(',').map(kind).collect::<Result<_, _>>()?,
        };
        let others = Kind::ALL.into_iter().filter(|kind| !chosen.contains(kind));
        Ok(Self {
            others: others.collect(),
        })
    }
}

/// What a team accepts. By default, nothing.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    /// The findings that are known.
    pub baseline: Option<Baseline>,
    /// The kinds that fail.
    pub fail_on: Kinds,
}

/// What a policy makes of all the findings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// How many fail.
    pub failing: usize,
    /// How many are tolerated.
    pub tolerated: usize,
    /// How many are known.
    pub known: usize,
    /// The lines of the baseline that match no finding.
    pub unseen: Vec<String>,
    /// How many lines of the baseline are [outdated](Baseline::outdated).
    pub outdated: usize,
    /// Whether a deadlock is among those that do not fail. It ended its process, so the rest of that
    /// process went unchecked and the run must not pass.
    pub hides_deadlock: bool,
}

impl Policy {
    /// Judges one finding.
    pub fn standing(&self, finding: &Finding) -> Standing {
        let is_in_baseline = (self.baseline.as_ref()).is_some_and(|it| it.contains(finding));
        Standing::of(finding, is_in_baseline, &self.fail_on.others)
    }

    /// What does not fail, in the form that checked processes read.
    pub fn accepted(&self) -> Accepted {
        let known = self.baseline.iter().flat_map(Baseline::fingerprints);
        Accepted {
            fingerprints: known.cloned().collect(),
            kinds: self.fail_on.others.clone(),
        }
    }

    /// Judges all the findings of a run.
    pub fn verdict(&self, findings: &[Finding]) -> Verdict {
        let mut verdict = Verdict::default();
        for finding in findings {
            let standing = self.standing(finding);
            *match standing {
                Standing::Fails => &mut verdict.failing,
                Standing::Tolerated => &mut verdict.tolerated,
                Standing::Known => &mut verdict.known,
            } += 1;
            verdict.hides_deadlock |= finding.kind == Kind::Deadlock && standing != Standing::Fails;
        }
        if let Some(baseline) = &self.baseline {
            verdict.unseen = baseline.unseen(findings);
            verdict.outdated = baseline.outdated(findings);
        }
        verdict
    }
}
