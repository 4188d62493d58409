//! Finds the prebuilt library that may have ordered the two sides of a race unseen.
//!
//! Calls of such a library are not watched, so this goes by the stacks and the machine code when the
//! race is reported. A thread *uses* a library if that is on its stack, started it, or is called by a
//! function that its stack leads to. A library is suspected if both threads use it, or if it has atomic
//! instructions and the program imports from it or has opened it, since calls through pointers are not
//! followed.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use racewarden_report::raw::{Problem, RawEvent, RawFinding};
use racewarden_report::{Cause, Evidence};
use racewarden_sys::arch::instructions;
use racewarden_sys::modules::{self, Loaded};

use crate::{known, named};

/// The libraries of the system and the languages, whose ordering the interceptors cover.
const UNDERSTOOD: [&str; 18] = [
    "libc.so",
    "ld-linux",
    "linux-vdso.",
    "libpthread.so",
    "libdl.so",
    "librt.so",
    "libm.so",
    "libmvec.so",
    "libanl.so",
    "libutil.so",
    "libresolv.so",
    "libnss_",
    "libgcc_s.so",
    "libatomic.so",
    "libunwind.so",
    "libstdc++.so",
    "libc++",
    "libstd-",
];

/// How many functions are read for one thread, nearest first.
const MOST_FUNCTIONS: usize = 2000;

/// The cause of a race, if there is evidence that it is a library.
pub(super) fn cause_of(raw: &RawFinding) -> Option<Cause> {
    let sides = accesses(&raw.problem)?.map(|event| {
        let thread = raw
            .threads
            .iter()
            .find(|it| Some(it.number) == event.thread);
        // The first frame of a start is `pthread_create`.
        let starter = thread.and_then(|it| it.started.as_ref()?.stack.get(1));
        (&event.stack, starter)
    });
    let mut cause = None;
    modules::with_all(|modules| {
        let modules: Vec<_> = modules.iter().map(Module::new).collect();
        cause = bypassed_library(&modules);
        if cause.is_some() || !modules.iter().any(|it| it.is_candidate) {
            return;
        }
        let uses = sides.map(|(stack, starter)| used_by(&modules, stack, starter));
        let candidates = modules.iter().enumerate().filter(|it| it.1.is_candidate);
        let mut suspects: Vec<_> = candidates
            .filter_map(|(index, module)| {
                let users = uses.iter().filter(|it| it.contains(&index)).count();
                let is_in_use =
                    users > 0 || is_imported(&modules, module) || was_opened(&modules, module);
                let has_atomics = is_in_use && module.loaded.code().any(instructions::has_atomics);
                let evidence = match users {
                    // A plain host calls every thread through the same libraries of its own.
                    2 if has_atomics || modules[0].is_instrumented => Evidence::UsedByBoth,
                    _ if has_atomics => Evidence::HasAtomics,
                    _ => return None,
                };
                let name = String::from_utf8_lossy(module.loaded.soname()).into_owned();
                Some((std::cmp::Reverse((users, has_atomics)), name, evidence))
            })
            .collect();
        suspects.sort_by_key(|it| it.0);
        let mut suspects = suspects.iter();
        cause = suspects.next().map(|(_, name, evidence)| {
            Cause::prebuilt_library(name, *evidence, suspects.map(|it| it.1.as_str()))
        });
    });
    cause
}

/// A known library whose code the program has inlined.
fn bypassed_library(modules: &[Module<'_>]) -> Option<Cause> {
    modules.iter().find_map(|library| {
        let soname = library.loaded.soname();
        let (pattern, setting) = known::tables_for(soname).find_map(|it| it.bypassed)?;
        let symbol = library.loaded.symbols()?.matching(pattern).next()?.name();
        let mut users = modules.iter().filter(|it| it.is_instrumented);
        (!library.is_instrumented && users.any(|it| it.loaded.imports().any(|name| name == symbol)))
            .then(|| Cause::inlined_library(&String::from_utf8_lossy(soname), setting))
    })
}

fn accesses(problem: &Problem) -> Option<[&RawEvent; 2]> {
    match problem {
        Problem::DataRace {
            access, earlier, ..
        }
        | Problem::LocksetViolation {
            access, earlier, ..
        } => Some([&access.event, &earlier.event]),
        Problem::Explored { problem, .. } => accesses(problem),
        _ => None,
    }
}

struct Module<'a> {
    loaded: &'a Loaded<'a>,
    extent: Range<usize>,
    is_instrumented: bool,
    /// Whether it is a library of which nothing is known.
    is_candidate: bool,
}

impl<'a> Module<'a> {
    fn new(loaded: &'a Loaded<'a>) -> Self {
        let (soname, extent) = (loaded.soname(), loaded.extent());
        let is_executable = loaded.name.is_empty();
        let is_instrumented = is_executable && loaded.has_runtime() || loaded.calls_hooks();
        let has_openmp_tool =
            || (loaded.symbols()).is_some_and(|it| it.matching("ompt_start_tool").next().is_some());
        let is_understood = is_executable
            || is_instrumented
            || loaded.has_runtime()
            || UNDERSTOOD
                .iter()
                .any(|it| soname.starts_with(it.as_bytes()))
            || known::tables_for(soname).next().is_some()
            || named::at(extent.start).is_some()
            || has_openmp_tool();
        Self {
            loaded,
            extent,
            is_instrumented,
            is_candidate: !is_understood,
        }
    }
}

/// Whether instrumented code refers to a symbol of `library`.
fn is_imported(modules: &[Module<'_>], library: &Module<'_>) -> bool {
    let Some(symbols) = library.loaded.symbols() else {
        return false;
    };
    let users = modules.iter().filter(|it| it.is_instrumented);
    let mut names = users.flat_map(|it| it.loaded.imports());
    names.any(|name| str::from_utf8(name).is_ok_and(|it| symbols.matching(it).next().is_some()))
}

/// Whether `library` was loaded with `dlopen` by a program that is instrumented. What a plain host has
/// opened says nothing of its instrumented libraries.
fn was_opened(modules: &[Module<'_>], library: &Module<'_>) -> bool {
    let needs_it = |it: &Module<'_>| {
        it.loaded
            .needed()
            .any(|name| name == library.loaded.soname())
    };
    modules.first().is_some_and(|it| it.is_instrumented) && !modules.iter().any(needs_it)
}

/// The indices of the modules that a thread uses.
fn used_by(modules: &[Module<'_>], stack: &[u64], starter: Option<&u64>) -> BTreeSet<usize> {
    let index_of = |pc: usize| modules.iter().position(|it| it.extent.contains(&pc));
    let mut used: BTreeSet<_> = starter
        .and_then(|&pc| index_of(pc as usize))
        .into_iter()
        .collect();
    // An address, and whether it must be the start of a function.
    let mut queue: VecDeque<_> = (stack
        .iter()
        .map(|&pc| ((pc as usize).wrapping_sub(1), false)))
    .collect();
    let mut seen = BTreeSet::new();
    while let Some((pc, is_start)) = queue.pop_front() {
        let Some(index) = index_of(pc) else {
            continue;
        };
        let Module {
            loaded,
            is_instrumented,
            ..
        } = modules[index];
        if !is_instrumented {
            if !is_start
                || loaded
                    .code()
                    .any(|it| it.as_ptr_range().contains(&(pc as _)))
            {
                used.insert(index);
            }
        } else if let Some(function) = loaded.function_at(pc)
            && (!is_start || function.as_ptr() as usize == pc)
            && seen.len() < MOST_FUNCTIONS
            && seen.insert(function.as_ptr())
        {
            queue.extend(loaded.callees(function).map(|callee| (callee, true)));
        }
    }
    used
}
