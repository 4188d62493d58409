//! Suppressions in ThreadSanitizer's format: a `type:pattern` line for each.

mod matching;
mod names;
mod repeats;
mod rule;
mod set;
mod spelling;

pub use repeats::MOST_REPEATS;
pub use rule::{Error, Rule, built_in, parse, read};
pub use set::{RuleId, Suppressions, Usage};

/// The former name of [`Suppressions`].
#[deprecated(note = "renamed to `Suppressions`")]
pub type Sieve = Suppressions;
