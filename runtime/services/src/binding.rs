//! Puts wrappers in front of the functions of prebuilt libraries, as those are loaded.
//!
//! The runtime does not export these names. A linker would then drop the library as unneeded, a
//! configure check would find functions that are not installed, and some names differ in each build.
//!
//! Nothing is remembered of a library, so unloading one needs no care: its symbols show whether it
//! has been bound. One that is instrumented is left alone, since all that it does is seen.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_sys::arch::thunks::Target;
use racewarden_sys::dynamic::Symbol;
use racewarden_sys::modules::{self, Loaded};
use racewarden_sys::redirect::{Redirections, with_settled_modules};
use racewarden_sys::warning::Warning;

use crate::callers;
use crate::known::{self, Instance, Library};

/// How many modules the process had loaded in all, when the last of them was bound.
static LOADS: AtomicU64 = AtomicU64::new(0);

/// Binds the libraries that have been loaded since the last call. The caller is in the runtime.
pub fn catch_up() {
    let loads = modules::loads();
    if loads == LOADS.load(Ordering::Acquire) {
        return;
    }
    let mut is_needed = false;
    modules::for_each(|module| is_needed |= known::tables_for(module.soname()).next().is_some());
    if is_needed {
        with_settled_modules(|| {
            let mut redirections = Redirections::default();
            modules::for_each(|module| bind(&module, &mut redirections));
            if !redirections.finish() {
                Warning::LibraryNotBound.raise();
            }
        });
    }
    LOADS.fetch_max(loads, Ordering::Release);
}

fn bind(module: &Loaded<'_>, redirections: &mut Redirections) {
    let soname = module.soname();
    if known::tables_for(soname).next().is_none() || module.calls_hooks() {
        return;
    }
    if known::has_unchecked_calls(soname) {
        callers::ignore_known_libraries();
    }
    let (mut thunks, mut taken) = (Vec::new(), BTreeSet::new());
    for library in known::tables_for(soname) {
        let Some(wrapped) = wrapped_functions(module, library) else {
            return;
        };
        if wrapped.is_empty() {
            continue;
        }
        let context = std::ptr::from_ref(new_instance(module, library)) as usize;
        for (symbol, routine) in wrapped {
            let real = symbol.address();
            if taken.insert((real, symbol.name())) {
                let Some(thunk) = (Target {
                    routine,
                    real,
                    context,
                })
                .into_thunk() else {
                    return Warning::LibraryNotBound.raise();
                };
                thunks.push((symbol, thunk));
            }
        }
    }
    redirections.add(module, &thunks);
}

/// The functions of `module` that `library` has a stub for. `None` if they have been bound already.
fn wrapped_functions<'a>(
    module: &Loaded<'a>,
    library: &Library,
) -> Option<Vec<(Symbol<'a>, usize)>> {
    let (symbols, extent, mut wrapped) = (module.symbols()?, module.extent(), Vec::new());
    for function in library.functions {
        let matches = function.patterns.iter().flat_map(|it| symbols.matching(it));
        for symbol in matches.filter(|it| it.is_function()) {
            if !extent.contains(&symbol.address()) {
                return None;
            }
            wrapped.push((symbol, function.stub as usize));
        }
    }
    Some(wrapped)
}

fn new_instance(module: &Loaded<'_>, library: &Library) -> &'static Instance {
    let find = |&pattern| {
        Some((
            pattern,
            module.symbols()?.matching(pattern).next()?.address(),
        ))
    };
    Box::leak(Box::new(Instance {
        extent: module.extent(),
        helpers: library.helpers.iter().filter_map(find).collect(),
        keys: Default::default(),
    }))
}
