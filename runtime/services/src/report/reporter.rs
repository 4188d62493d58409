//! Names a finding's addresses, and hands it to the sink.

use std::sync::atomic::{AtomicBool, Ordering};

use racewarden_report::raw::{Clues, Live, Problem, RawFinding, RawThread};
use racewarden_report::{Kind, Resolver};
use racewarden_symbolize::RunningProcess;
use racewarden_sys::arch::frames;
use racewarden_sys::lock::Mutex;
use racewarden_sys::{options, os, rank};
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::harness::Tests;
use super::suppressed::Suppressed;
use super::variables::Variables;
use super::{halt, suspects, wanted};
use crate::sink::SINK;
use crate::symbols::{self, LargeStack};
use crate::{hooks, recorder};

pub static REPORTER: Mutex<Reporter, { rank::REPORTER }> = Mutex::new(Reporter::new());

/// Hashes of two stacks, and of the globals that are at stake. Findings with the same key are the same, whatever the addresses.
pub(super) type Key = [u64; 2];

pub struct Reporter {
    /// Each with the test that it was met in.
    keys: FxHashSet<(Key, u64)>,
    pub(super) tests: Tests,
    variables: Variables,
    pub(super) suppressed: Suppressed,
    pub(super) resolver: Resolver,
    next_id: u64,
    pub(super) stack: LargeStack,
}

impl Reporter {
    pub(super) const fn new() -> Self {
        Self {
            keys: FxHashSet::with_hasher(FxBuildHasher),
            tests: Tests::new(),
            variables: Variables::new(),
            suppressed: Suppressed::new(),
            resolver: Resolver::new(),
            next_id: 0,
            stack: LargeStack::unmapped(),
        }
    }

    /// See [`Variables::at`].
    pub(super) fn variable_at(&mut self, address: usize) -> Option<std::ops::Range<usize>> {
        self.variables.at(address, &mut self.stack)
    }

    /// Tells whether this is the current test's first finding with the key.
    pub(super) fn is_new(&mut self, key: Key) -> bool {
        let test = self.tests.current();
        self.is_new_in(test, key)
    }

    /// The same for a test that [`Tests::current`] has given, or for the whole process if that is 0.
    pub(super) fn is_new_in(&mut self, test: u64, key: Key) -> bool {
        self.keys.insert((key, test))
    }

    /// Prints a problem without making a finding of it.
    pub(super) fn mention(&mut self, problem: Problem, threads: Vec<RawThread>) {
        self.stack.run(|| {
            let modules = symbols::modules();
            let finding = self.resolver.resolve(&RawFinding {
                problem,
                threads,
                modules,
                clues: Clues::default(),
                live: Live::default(),
            });
            SINK.lock().mention(&finding);
        });
    }

    /// Reports `raw`, which has yet to get its modules and its process.
    pub(super) fn report(&mut self, mut raw: RawFinding) {
        if !wanted::is_wanted(&raw.problem) {
            return;
        }
        let mut counts = false;
        self.stack.run(|| {
            raw.modules = symbols::modules();
            let process = self.tests.process(&mut self.resolver, &raw.modules);
            let (test, is_under_ctest) = (process.test.clone(), process.under_ctest.is_some());
            raw.live.process = Some(process);
            let id = self.next_id;
            self.next_id += 1;
            SINK.lock().raw(id, &raw);
            let live = RunningProcess {
                read: |address, bytes| os::peek_into(address as usize, bytes),
                registers: frames::preserved_registers(),
            };
            let mut finding = self.resolver.resolve_live(&raw, &live);
            if finding.cause.as_ref().is_none_or(|cause| cause.tentative)
                && let Some(library) = suspects::cause_of(&raw)
            {
                finding.set_cause(library, Vec::new());
            }
            finding.notes.extend(hooks::tags::note_on(&raw.problem));
            if matches!(finding.kind, Kind::DataRace | Kind::LocksetViolation) {
                let doubt = hooks::openmp::doubt_about(&raw.threads);
                static HAS_WARNED: AtomicBool = AtomicBool::new(false);
                finding.notes.extend(doubt.map(String::from));
                if let Some(doubt) = doubt.filter(|_| !HAS_WARNED.swap(true, Ordering::Relaxed)) {
                    super::warn(doubt);
                }
            }
            // A doctest, whose name has spaces, runs on the main thread.
            let is_libtests = (finding.test.as_ref()).is_some_and(|name| !name.contains(' '));
            if is_libtests && finding.test != test.map(|it| it.1) {
                self.tests.found_libtest();
            }
            recorder::finding(&finding);
            let is_in_test = is_under_ctest || finding.test.is_some();
            counts = SINK.lock().resolved(id, &finding, is_in_test);
            if counts {
                hooks::reported(&raw, &finding);
            } else if let Problem::DataRace {
                access, earlier, ..
            } = &raw.problem
                && { SINK.lock().rules().any(|rule| rule.covers(&finding)) }
            {
                for stack in [&access.event.stack, &earlier.event.stack] {
                    (self.suppressed).learn(stack, &finding, |pc| {
                        self.resolver.frames(&raw.modules, &[pc])
                    });
                }
            }
        });
        if counts {
            hooks::stop_debugger();
            self.stack.run(act_on_finding);
        }
    }
}

/// Follows a finding that counts against the process.
fn act_on_finding() {
    if options::get().halt_on_error {
        SINK.lock().tell_command(
            "halt_on_error=1 ended a process at its first finding, so the rest was not checked",
        );
        halt::halt();
    }
    if SINK.lock().is_overdue() {
        halt::die();
    }
}
