//! The tests that ran into findings.

use std::collections::BTreeMap;

use crate::Finding;

/// A finding keeps this many of the commands that are no known test's.
const MOST_COMMANDS: usize = 20;

/// The findings of one test, or of one command that is no known test.
#[doc(hidden)]
pub struct Tested<'a> {
    /// The test's name.
    pub test: Option<&'a str>,
    /// The command that runs it again.
    pub rerun: Option<&'a str>,
    /// What it ran into.
    pub findings: Vec<&'a Finding>,
}

impl Finding {
    /// Every test that ran into it. An older results file has only the first.
    pub fn test_names(&self) -> &[String] {
        match &self.tests[..] {
            [] => self.test.as_slice(),
            tests => tests,
        }
    }

    /// Adds a test that ran into it, and tells whether that is news.
    #[doc(hidden)]
    pub fn add_test(&mut self, test: &str) -> bool {
        if self.tests.is_empty() {
            self.tests.extend(self.test.clone());
        }
        self.test.get_or_insert_with(|| test.into());
        let is_new = self.tests.iter().all(|known| known != test);
        self.tests.extend(is_new.then(|| test.into()));
        is_new
    }

    /// Adds the tests and commands of another occurrence, and gives the tests that are new.
    pub(crate) fn add_tests_of(&mut self, other: &Finding) -> Vec<String> {
        if self.command.is_empty() {
            self.command.clone_from(&other.command);
        }
        self.stopped_tests |= other.stopped_tests;
        for rerun in &other.reruns {
            let unnamed = self.reruns.iter().filter(|it| it.test.is_none());
            if (rerun.test.is_some() || unnamed.count() < MOST_COMMANDS)
                && !self.reruns.contains(rerun)
            {
                self.reruns.push(rerun.clone());
            }
        }
        let tests = other.test_names().iter();
        tests.filter(|it| self.add_test(it)).cloned().collect()
    }
}

/// The tests that ran into `findings`, in order of their names, and then the other commands.
#[doc(hidden)]
pub fn by_test<'a>(findings: impl IntoIterator<Item = &'a Finding>) -> Vec<Tested<'a>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for finding in findings {
        let mut keys: Vec<_> = (finding.reruns.iter())
            .map(|it| (it.test.as_deref(), Some(it.command.as_str())))
            .collect();
        for test in finding.test_names() {
            if keys.iter().all(|key| key.0 != Some(test)) {
                keys.push((Some(test), None));
            }
        }
        for (test, rerun) in keys {
            let key = (test.is_none(), test, rerun);
            groups.entry(key).or_default().push(finding);
        }
    }
    let tested = |((_, test, rerun), findings)| Tested {
        test,
        rerun,
        findings,
    };
    groups.into_iter().map(tested).collect()
}
