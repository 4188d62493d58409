//! Applies rules to findings, and remembers which rules were of use.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::rule::{BUILT_IN, Rule};
use crate::{Finding, Identity, MatchedNames};

const OMITTED_REPEATS: &str = "the suppressions cover the stacks shown here, but the problem had too \
    many other callers or globals for the results to list, and no one rule names what those share; \
    give the suppressions to the command that makes the results";

/// The index of a rule in [`Suppressions`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RuleId(usize);

/// How often a rule was of use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// The rule as it is written: `race:drain`.
    pub rule: String,
    /// Where: `file:line`.
    pub origin: String,
    /// The problems that it matched.
    pub matched: u64,
}

/// The rules of a run, and the problems that each has matched.
#[derive(Default)]
pub struct Suppressions {
    ids: BTreeMap<Rule, RuleId>,
    rules: Vec<(Rule, BTreeSet<Identity>)>,
    /// The rules that apply to the findings of every process.
    common: Vec<RuleId>,
}

impl Suppressions {
    /// An empty set of rules.
    pub const fn new() -> Self {
        Self {
            ids: BTreeMap::new(),
            rules: Vec::new(),
            common: Vec::new(),
        }
    }

    /// Adds rules for every finding.
    pub fn add(&mut self, rules: Vec<Rule>) {
        let ids = self.register(rules);
        self.common.extend(ids);
    }

    /// Adds rules that apply only where their ids are passed to [`Self::suppresses`].
    pub fn register(&mut self, rules: Vec<Rule>) -> Vec<RuleId> {
        let id = |rule| {
            *self.ids.entry(rule).or_insert_with_key(|rule| {
                self.rules.push((rule.clone(), BTreeSet::new()));
                RuleId(self.rules.len() - 1)
            })
        };
        rules.into_iter().map(id).collect()
    }

    /// Every rule.
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().map(|(rule, _)| rule)
    }

    /// Whether a common rule or one of `own` suppresses the finding. Each that does counts as used.
    pub fn suppresses(&mut self, finding: &Finding, own: &[RuleId]) -> bool {
        let mut names = None;
        let mut is_suppressed = false;
        for &RuleId(index) in self.common.iter().chain(own) {
            let (rule, matched) = &mut self.rules[index];
            let names = names.get_or_insert_with(|| MatchedNames::of(finding));
            if rule.covers_names(finding.kind, names) {
                matched.insert(finding.identity());
                is_suppressed = true;
            }
        }
        is_suppressed
    }

    /// Applies the common rules to a finding from a results file. It is suppressed only if all its
    /// repeats are, and otherwise the first occurrence that is left takes its place.
    #[doc(hidden)]
    pub fn apply_to_saved(&mut self, mut finding: Finding) -> Option<Finding> {
        let mut repeats = std::mem::take(&mut finding.repeats);
        repeats.retain(|repeat| !self.suppresses(repeat, &[]));
        let omitted_repeats = finding.omitted_repeats.take().filter(|shared| {
            let mut rules = self.common.iter().map(|id| &self.rules[id.0].0);
            !rules.any(|rule| rule.covers_names(finding.kind, shared))
        });
        let count = finding.count;
        if self.suppresses(&finding, &[]) {
            if !repeats.is_empty() {
                finding = repeats.remove(0);
            } else if omitted_repeats.is_none() {
                return None;
            } else if !finding.notes.iter().any(|note| note == OMITTED_REPEATS) {
                finding.notes.push(OMITTED_REPEATS.into());
            }
        }
        Some(Finding {
            count,
            repeats,
            omitted_repeats,
            ..finding
        })
    }

    /// How many distinct problems have been suppressed.
    pub fn suppressed_count(&self) -> u64 {
        let identities = self.rules.iter().flat_map(|(_, matched)| matched);
        identities.collect::<BTreeSet<_>>().len() as u64
    }

    /// The use of each rule, leaving out those that matched nothing and are built in or name a
    /// library. The latter mostly act before there is a finding to match.
    pub fn usage(&self) -> Vec<Usage> {
        let may_be_unused = |rule: &Rule| rule.file == BUILT_IN || rule.is_about_library();
        (self.rules.iter())
            .filter(|(rule, matched)| !may_be_unused(rule) || !matched.is_empty())
            .map(|(rule, matched)| Usage {
                rule: rule.to_string(),
                origin: format!("{}:{}", rule.file, rule.line),
                matched: matched.len() as u64,
            })
            .collect()
    }

    /// The former name of [`Self::register`].
    #[deprecated(note = "renamed to `register`")]
    pub fn enrol(&mut self, rules: Vec<Rule>) -> Vec<RuleId> {
        self.register(rules)
    }

    /// The former name of [`Self::suppresses`].
    #[deprecated(note = "renamed to `suppresses`")]
    pub fn catches(&mut self, finding: &Finding, own: &[RuleId]) -> bool {
        self.suppresses(finding, own)
    }

    /// The former name of [`Self::suppressed_count`].
    #[deprecated(note = "renamed to `suppressed_count`")]
    pub fn caught(&self) -> u64 {
        self.suppressed_count()
    }
}
