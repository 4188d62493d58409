//! Gives names to the addresses of a raw finding.

mod causes;
mod draft;
mod failure;
mod finish;
pub(crate) mod frames;
mod locks;
mod lookup;
mod memory;
mod notes;
mod origin;
mod own_lines;
mod process;
mod schedule;
mod signals;
mod variables;

use racewarden_symbolize::{Module, RunningProcess, Symbolizer};

use crate::raw::{self, Problem, RawFinding};
use crate::{Finding, Frame, Kind, Memory};
use draft::Draft;
use lookup::Files;
pub use lookup::Names;
pub use variables::Subject;

/// Turns raw findings into findings. It keeps what it has parsed, so use one for all of them.
#[derive(Default)]
pub struct Resolver {
    symbolizer: Symbolizer,
}

// The runtime keeps one resolver behind a lock, for whichever thread makes a finding.
const _: &dyn Send = &Resolver::new();

impl Resolver {
    /// A resolver that has opened and allocated nothing yet.
    pub const fn new() -> Self {
        Self {
            symbolizer: Symbolizer::new(),
        }
    }

    fn files<'a>(&'a mut self, modules: &'a [Module]) -> Files<'a> {
        let symbolizer = &mut self.symbolizer;
        Files {
            symbolizer,
            modules,
            live: None,
        }
    }

    /// The frames of some return addresses, as a finding would show them.
    pub fn frames(&mut self, modules: &[Module], stack: &[u64]) -> Vec<Frame> {
        self.files(modules).frames(stack)
    }

    /// What lies at `address`, if that is in a module.
    pub fn static_memory(&mut self, modules: &[Module], address: u64) -> Option<Memory> {
        self.files(modules).memory(address)
    }

    /// Where the variable with this linker's name lies, if `module` defines it.
    #[doc(hidden)]
    pub fn variable_address(&mut self, module: &Module, symbol: &str) -> Option<u64> {
        self.symbolizer.variable_address(module, symbol)
    }

    /// Names everything in `raw` as well as the program's files allow.
    pub fn resolve(&mut self, raw: &RawFinding) -> Finding {
        resolve(raw, &mut self.files(&raw.modules))
    }

    /// Names everything in `raw`, which this very process has made, with the help of its stacks.
    #[doc(hidden)]
    pub fn resolve_live(&mut self, raw: &RawFinding, live: &RunningProcess) -> Finding {
        let (live, files) = (Some(live), self.files(&raw.modules));
        resolve(raw, &mut Files { live, ..files })
    }
}

/// Names everything in `raw`.
pub fn resolve(raw: &RawFinding, names: &mut dyn Names) -> Finding {
    let mut finding = resolve_problem(names, raw, &raw.problem, None);
    own_lines::add_unwound(&mut finding, &raw.live, names);
    if finding.kind == Kind::DataRace {
        causes::explain(&mut finding, raw, names);
    }
    own_lines::drop_null_frames(&mut finding);
    if let Some(process) = &raw.live.process {
        process::describe(&mut finding, process);
    }
    crate::rust::restore_thread_names(&mut finding);
    finding
}

fn resolve_problem(
    names: &mut dyn Names,
    raw: &RawFinding,
    problem: &Problem,
    schedule: Option<&raw::RawSchedule>,
) -> Finding {
    let draft = Draft::new(names, raw, schedule);
    match problem {
        Problem::DataRace {
            access,
            earlier,
            place,
        } => draft.conflict(Kind::DataRace, access, earlier, place),
        Problem::LocksetViolation {
            access,
            earlier,
            place,
        } => draft.conflict(Kind::LocksetViolation, access, earlier, place),
        Problem::UseAfterFree { access, block } => draft.use_after_free(access, block),
        Problem::DoubleFree { free, block } => draft.double_free(free, block),
        Problem::LockOrderInversion { edges } => draft.inversion(edges),
        Problem::Deadlock { waiters, is_cycle } => draft.deadlock(waiters, *is_cycle),
        Problem::LockMisuse {
            misuse,
            event,
            lock,
            related,
        } => draft.misuse(*misuse, event, lock, related.as_ref()),
        Problem::ThreadLeak { thread } => draft.thread_leak(*thread),
        Problem::SignalUnsafeCall {
            signal,
            event,
            spoils_errno,
        } => draft.signal_unsafe_call(signal, event, *spoils_errno),
        Problem::ProgramFailure {
            cause,
            event,
            other_panics,
        } => draft.program_failure(cause, event.as_ref(), other_panics),
        Problem::Explored { problem, schedule } => {
            resolve_problem(draft.names, raw, problem, Some(schedule))
        }
        Problem::Snapshot { waiters } => draft.snapshot(waiters),
    }
}
