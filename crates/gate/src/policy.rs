//! Which findings fail.

use std::str::FromStr;

use racewarden_report::journal::leniency::Accepted;
use racewarden_report::{Finding, Kind};

use crate::Baseline;

/// A choice of kinds: `all`, `none`, or names separated by commas.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Kinds(Vec<Kind>);

impl Default for Kinds {
    fn default() -> Self {
        Self(Kind::ALL.into())
    }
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
        match list {
            "all" => Ok(Self::default()),
            "none" => Ok(Self(Vec::new())),
            _ => list
                .split(',')
                .map(kind)
                .collect::<Result<_, _>>()
                .map(Self),
        }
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

/// What a policy makes of one finding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It is new, and fails.
    Fails,
    /// It is new, but its kind was not chosen to fail.
    Tolerated,
    /// It is in the baseline.
    Known,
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
    /// Whether a deadlock is among those that do not fail. It ended its process, so what that had
    /// still to do went unchecked, and the run is no pass.
    pub hides_deadlock: bool,
}

impl Policy {
    /// Judges one finding.
    pub fn standing(&self, finding: &Finding) -> Standing {
        if self
            .baseline
            .as_ref()
            .is_some_and(|it| it.contains(finding))
        {
            Standing::Known
        } else if self.fail_on.0.contains(&finding.kind) {
            Standing::Fails
        } else {
            Standing::Tolerated
        }
    }

    /// What does not fail, in the form that checked processes read.
    pub fn accepted(&self) -> Accepted {
        let known = self.baseline.iter().flat_map(Baseline::fingerprints);
        let is_tolerated = |kind: &Kind| !self.fail_on.0.contains(kind);
        Accepted {
            fingerprints: known.cloned().collect(),
            kinds: Kind::ALL.into_iter().filter(is_tolerated).collect(),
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
        }
        verdict
    }
}
