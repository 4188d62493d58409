//! Analyses traces one after another, and merges what they show.

use std::io::Read;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use racewarden_engine::lock_order::Cycles;
use racewarden_recording::{Event, Note};
use racewarden_report::results::{Incomplete, Results, Stats};
use racewarden_report::suppress::Rule;
use racewarden_report::{Finding, naming};

use crate::error::Error;
use crate::findings::Findings;
use crate::limits;
use crate::names::{NAMED, Names};
use crate::read::{Consumer, Reading};
use crate::replay::{Analyses, Replay};

/// What to look for.
#[derive(Clone, Debug)]
pub struct Options {
    /// Whether to add the lockset analysis, even if the recorded run did not have it.
    pub lockset: bool,
    /// Which lock cycles to report, if any. The outer `None` leaves that to the recorded run.
    pub lock_order: Option<Option<Cycles>>,
    /// The suppressions for every trace.
    pub rules: Vec<Rule>,
    /// How many findings of each kind a trace may have.
    pub most_findings: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            lockset: false,
            lock_order: None,
            rules: Vec::new(),
            most_findings: limits::FINDINGS,
        }
    }
}

impl Options {
    fn analyses(&self, recorded: Analyses) -> Analyses {
        Analyses {
            lockset: self.lockset || recorded.lockset,
            lock_order: self.lock_order.unwrap_or(recorded.lock_order),
        }
    }
}

/// An analysis of any number of traces. Each is a process of its own.
pub struct Analysis {
    options: Options,
    findings: Arc<Mutex<Findings>>,
    /// The findings that the last trace was the first to have.
    new: Vec<Finding>,
    stats: Stats,
}

/// A way to the findings of an analysis that has been stopped in the middle of a trace.
#[doc(hidden)]
pub struct PartialResults {
    findings: Arc<Mutex<Findings>>,
    stats: Stats,
}

impl PartialResults {
    /// The findings that are new in that trace, and all the results. Both are empty if the analysis
    /// was stopped while it changed them.
    pub fn take(mut self) -> (Vec<Finding>, Results) {
        let Ok(mut findings) = self.findings.try_lock() else {
            return (Vec::new(), Results::empty(Incomplete::Failed));
        };
        findings.mark_incomplete(Incomplete::Failed);
        self.stats.processes += 1;
        (findings.end_trace(), findings.take_results(self.stats))
    }
}

fn lock(findings: &Mutex<Findings>) -> MutexGuard<'_, Findings> {
    findings.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Analysis {
    /// One that has read nothing yet.
    pub fn new(mut options: Options) -> Self {
        let findings = Findings::new(std::mem::take(&mut options.rules), options.most_findings);
        Self {
            findings: Arc::new(findings.into()),
            new: Vec::new(),
            options,
            stats: Stats {
                events: Some(0),
                racy_variables: Some(0),
                ..Stats::default()
            },
        }
    }

    /// Analyses a trace, which messages call `name`, as far as it can be read. Gives the findings
    /// that are new, and what stopped it early.
    pub fn add(&mut self, name: &str, input: &mut dyn Read) -> (&[Finding], Option<Error>) {
        let mut player = Player {
            replay: Replay::new(self.options.analyses(Analyses::default())),
            options: &self.options,
            findings: &self.findings,
            has_begun: false,
        };
        player.replay.reports.tells_variables_apart = lock(player.findings).has_rules();
        let mut reading = Reading::default();
        let mut error = reading.run(input, &mut player).err();
        player.replay.finish(&reading.names, error.is_none());
        player.gather(&reading.names);
        self.stats.add(&Stats {
            processes: u64::from(reading.events > 0),
            events: Some(reading.events),
            racy_variables: Some(player.replay.racy_variables()),
            ..Stats::default()
        });
        if reading.is_truncated && error.is_none() {
            lock(&self.findings).mark_incomplete(Incomplete::Truncated);
            lock(&self.findings).warn(format!(
                "{name} is truncated: its writer was stopped, or the file was cut; only its first \
                 {} events were analysed",
                reading.events
            ));
        } else if reading.events == 0 {
            error.get_or_insert(Error::new("the trace is empty, so nothing was checked"));
        }
        if error.is_some() {
            self.skip();
        }
        self.new = lock(&self.findings).end_trace();
        (&self.new, error)
    }

    /// For the case that the next [`add`](Self::add) never returns.
    #[doc(hidden)]
    pub fn partial_results(&self) -> PartialResults {
        PartialResults {
            findings: Arc::clone(&self.findings),
            stats: self.stats.clone(),
        }
    }

    /// Records that a trace could not be read.
    pub fn skip(&mut self) {
        lock(&self.findings).mark_incomplete(Incomplete::Failed);
    }

    /// The results of all the traces.
    pub fn finish(self) -> Results {
        lock(&self.findings).take_results(self.stats)
    }
}

/// Takes one trace to the replay, and its problems to the findings.
struct Player<'a> {
    replay: Replay,
    options: &'a Options,
    findings: &'a Mutex<Findings>,
    has_begun: bool,
}

impl Player<'_> {
    fn gather(&mut self, names: &Names) {
        let reports = &mut self.replay.reports;
        for (kind, raw) in reports.problems.drain(..) {
            if lock(self.findings).is_full(kind) {
                reports.unwanted.push(kind);
                reports.unwanted.sort_unstable();
                reports.unwanted.dedup();
                continue;
            }
            let mut finding = naming::resolve(&raw, &mut { names });
            let is_named = (finding.place.as_ref()).is_some_and(|it| NAMED.contains(&it.address));
            finding.access_size = finding.access_size.filter(|_| !is_named);
            lock(self.findings).add(finding);
        }
        for warning in self.replay.take_warnings() {
            lock(self.findings).warn(warning.into());
        }
    }
}

impl Consumer for Player<'_> {
    fn events(&mut self, events: &[Event], names: &Names) -> Result<(), (usize, String)> {
        self.has_begun |= !events.is_empty();
        let outcome = self.replay.play(events, names);
        self.gather(names);
        outcome
    }

    fn note(&mut self, note: Note, names: &Names) -> Result<(), String> {
        match note {
            Note::Analyses { .. } if self.has_begun => {
                return Err("the analyses must come before the first event".into());
            }
            Note::Analyses {
                lockset,
                lock_order,
            } => {
                let lock_order = match &lock_order[..] {
                    "feasible" => Some(Cycles::Feasible),
                    "strict" => Some(Cycles::Strict),
                    "off" => None,
                    _ => return Err("`lock_order` is not feasible, strict or off".into()),
                };
                self.replay.choose(self.options.analyses(Analyses {
                    lockset,
                    lock_order,
                }));
            }
            Note::Suppressions { rules } => {
                lock(self.findings).suppress(rules);
                self.replay.reports.tells_variables_apart = lock(self.findings).has_rules();
            }
            Note::Finding { finding } => {
                // A deadlock takes the place of the inversion that it was, which must be there first.
                if finding.cycle {
                    self.replay.search_lock_order(names);
                    self.gather(names);
                }
                lock(self.findings).add(*finding);
            }
            Note::Warning { message } => lock(self.findings).warn(message),
            _ => {}
        }
        Ok(())
    }
}
