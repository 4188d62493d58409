//! What libtest says of a run of several test programs.

use std::collections::BTreeSet;

/// The tests that passed, by number since a test's own output can garble a name, and those that
/// failed.
#[derive(Debug, Default, PartialEq)]
pub struct Tally {
    pub passed: u64,
    pub failed: BTreeSet<String>,
}

impl Tally {
    /// Reads the standard output of `cargo test`.
    pub fn of(output: &str) -> Self {
        let mut tally = Self::default();
        let mut in_failures = false;
        for line in output.lines() {
            let count = line.strip_prefix("test result: ").and_then(|rest| {
                let (before, _) = rest.split_once(" passed")?;
                before.rsplit(' ').next()?.parse::<u64>().ok()
            });
            tally.passed += count.unwrap_or(0);
            match line.strip_prefix("    ") {
                Some(name) if in_failures => drop(tally.failed.insert(name.to_owned())),
                _ => in_failures = line == "failures:",
            }
        }
        tally
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn programs_are_added_up_and_failures_named() {
        let output = "test result: ok. 12 passed; 0 failed\n\
            failures:\n\n---- a::b stdout ----\n    at src/a.rs\n\nfailures:\n    a::b\n\n\
            test result: FAILED. 3 passed; 1 failed\n";
        let failed = BTreeSet::from(["a::b".to_owned()]);
        assert_eq!(Tally::of(output), Tally { passed: 15, failed });
    }
}
