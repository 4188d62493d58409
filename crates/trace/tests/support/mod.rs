//! Analyses traces that are held in memory.

use std::collections::BTreeSet;

use racewarden_report::results::Results;
use racewarden_report::{Finding, Identity};
use racewarden_trace::{Analysis, Options, convert};

/// The results, and the error as it would be printed for a file called `t`.
pub fn outcome(mut trace: &[u8], options: Options) -> (Results, Option<String>) {
    let mut analysis = Analysis::new(options);
    let (_, error) = analysis.add("t", &mut trace);
    (analysis.finish(), error.map(|error| error.in_file("t")))
}

pub fn converted(mut trace: &[u8]) -> Vec<u8> {
    let mut text = Vec::new();
    convert(&mut trace, &mut text).unwrap().unwrap();
    text
}

/// What neither the format of a trace nor the way it is saved may change.
pub fn gist(results: &Results) -> impl PartialEq + std::fmt::Debug + use<> {
    let gist = |it: &Finding| (it.identity(), it.message.clone(), it.fingerprint.clone());
    let findings: BTreeSet<(Identity, _, _)> = results.findings.iter().map(gist).collect();
    (findings, results.stats.clone(), results.incomplete)
}

/// The results of a trace that has no fault. Its conversion must give the same.
#[track_caller]
pub fn analyse_with(trace: impl AsRef<[u8]>, options: Options) -> Results {
    let (results, error) = outcome(trace.as_ref(), options.clone());
    assert_eq!(error, None);
    let (again, error) = outcome(&converted(trace.as_ref()), options);
    assert_eq!((error, gist(&again)), (None, gist(&results)));
    results
}

#[track_caller]
pub fn analyse(trace: impl AsRef<[u8]>) -> Results {
    analyse_with(trace, Options::default())
}

/// The line of each of a finding's events, latest first.
pub fn lines(finding: &Finding) -> Vec<u32> {
    let sites = finding.events().filter_map(|stack| stack.site()?.line);
    sites.collect()
}
