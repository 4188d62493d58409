//! Suppressions in ThreadSanitizer's format: a `type:pattern` line for each.

mod matching;
mod rule;
mod set;

pub use rule::{Error, Rule, built_in, parse, read};
pub use set::{RuleId, Suppressions, Usage};

/// The former name of [`Suppressions`].
pub type Sieve = Suppressions;
