//! Keeps the repeats of a finding that a later suppression could tell apart from it.
//!
//! A results file lists each problem once, and the gate may apply rules to it afterwards. A rule
//! that names the caller or the global of the listed occurrence must not hide the others.

use crate::{Finding, MatchedNames};

/// A finding keeps this many repeats in full. Of any more, it keeps the names that they share.
#[doc(hidden)]
pub const MOST_REPEATS: usize = 8;

impl Finding {
    /// Adds the count and the repeats of `other`, which is the same problem in other processes.
    #[doc(hidden)]
    pub fn merge(&mut self, other: &Finding) {
        self.count = self.count.saturating_add(other.count);
        self.add_tests_of(other);
        self.add_repeat(other);
        (other.repeats.iter()).for_each(|repeat| self.add_repeat(repeat));
        if let Some(names) = &other.omitted_repeats {
            self.omit(names);
        }
    }

    /// Keeps `repeat`, unless it is suppressed whenever an occurrence that is kept already is.
    pub(crate) fn add_repeat(&mut self, repeat: &Finding) {
        let names = MatchedNames::of(repeat);
        let mut kept = std::iter::once(&*self).chain(&self.repeats);
        if (self.omitted_repeats.as_ref()).is_some_and(|shared| shared.is_subset(&names))
            || kept.any(|kept| MatchedNames::of(kept).is_subset(&names))
        {
            return;
        }
        if self.repeats.len() >= MOST_REPEATS {
            return self.omit(&names);
        }
        self.repeats.push(Finding {
            count: 1,
            repeats: Vec::new(),
            omitted_repeats: None,
            ..repeat.clone()
        });
    }

    fn omit(&mut self, names: &MatchedNames) {
        self.omitted_repeats = Some(Box::new(match &self.omitted_repeats {
            Some(shared) => shared.intersection(names),
            None => names.clone(),
        }));
    }
}
