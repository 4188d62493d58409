//! Puts wrappers in front of the functions of prebuilt libraries, as those are loaded.
//!
//! The runtime does not export these names. A linker would then drop the library as unneeded, a
//! configure check would find functions that are not installed, and some names differ in each build.
//!
//! A library's symbols show whether it has been bound, so unloading one needs no care. One that is
//! instrumented is left alone, since all that it does is seen.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_sys::arch::thunks::Target;
use racewarden_sys::dynamic::{Symbol, Symbols};
use racewarden_sys::modules::{self, Loaded};
use racewarden_sys::redirect::{Redirections, Uses, with_settled_modules};
use racewarden_sys::signals::with_signals_blocked;
use racewarden_sys::warning::Warning;

use crate::known::{self, Extra, Instance, Library};
use crate::named::{self, Named};
use crate::sink::SINK;
use crate::{boost_locks, callers};

/// How many modules the process had loaded in all, when the last of them was bound.
static LOADS: AtomicU64 = AtomicU64::new(0);

/// The runtime and the unwinder are built on these, and some of their functions return twice.
const FOUNDATIONS: [&str; 7] = [
    "libc.so",
    "ld-linux",
    "libpthread.so",
    "libdl.so",
    "libgcc_s.so",
    "libunwind.so",
    "linux-vdso.",
];

/// Binds the libraries that have been loaded since the last call. The caller is in the runtime.
pub fn catch_up() {
    let loads = modules::loads();
    if loads == LOADS.load(Ordering::Acquire) {
        return;
    }
    let mut is_needed = false;
    modules::for_each(|module| is_needed |= is_of_interest(&module));
    if is_needed {
        let mut pass = Pass::default();
        with_settled_modules(|| pass.run());
        pass.tell();
    }
    LOADS.fetch_max(loads, Ordering::Release);
}

fn is_of_interest(module: &Loaded<'_>) -> bool {
    known::tables_for(module.soname()).next().is_some() || named::names_of(module).next().is_some()
}

/// Tells the command which libraries are named. Only it knows whether any process of the run has them.
pub fn announce_names() {
    for named in named::all() {
        SINK.lock().named_library(named.name, false);
    }
}

/// A process that runs by itself ends.
pub(crate) fn warn_of_unused_names() {
    for named in named::all() {
        let mut sink = SINK.lock();
        if !named.is_found.load(Ordering::Relaxed) && !sink.has_journal() && sink.is_own() {
            sink.warn(&racewarden_report::journal::no_such_library(named.name));
        }
    }
}

/// One look at all the modules.
#[derive(Default)]
struct Pass {
    redirections: Redirections,
    extents: named::Extents,
    /// The names that have been found for the first time, and why that is of no use, if it is not.
    found: Vec<(&'static Named, Option<&'static str>)>,
}

/// The thunk of each function, by its address and name.
type Thunks<'a> = BTreeMap<(usize, &'a [u8]), (usize, Uses)>;

impl Pass {
    fn run(&mut self) {
        modules::for_each(|module| {
            if is_of_interest(&module) {
                self.bind(&module);
            }
        });
        named::set_extents(std::mem::take(&mut self.extents));
        if !std::mem::take(&mut self.redirections).finish() {
            Warning::LibraryNotBound.raise();
        }
    }

    fn tell(self) {
        for (Named { name, .. }, obstacle) in self.found {
            with_signals_blocked(|| {
                let mut sink = SINK.lock();
                sink.named_library(name, true);
                if let Some(obstacle) = obstacle {
                    sink.warn(&format!("`--sync-library {name}` is ignored: {obstacle}"));
                }
            });
        }
    }

    fn bind(&mut self, module: &Loaded<'_>) {
        let (soname, is_instrumented) = (module.soname(), module.calls_hooks());
        boost_locks::notice(soname);
        let is_foundation = (FOUNDATIONS.iter()).any(|it| soname.starts_with(it.as_bytes()))
            || module.has_runtime();
        let obstacle = match (is_instrumented, is_foundation) {
            (true, _) => Some("the library is instrumented, so what it orders is seen"),
            (_, true) => Some("Racewarden itself runs on that library"),
            _ => None,
        };
        let is_new = |it: &&Named| !it.is_found.swap(true, Ordering::Relaxed);
        (self.found).extend(
            named::names_of(module)
                .filter(is_new)
                .map(|it| (it, obstacle)),
        );
        let named = named::names_of(module)
            .next()
            .filter(|_| obstacle.is_none());
        let Some(symbols) = module.symbols().filter(|_| !is_instrumented) else {
            return;
        };
        self.extents.extend(named.map(|it| (module.extent(), it)));
        if named.is_some() || known::has_unchecked_calls(soname) {
            callers::ignore_known_libraries();
        }
        if named.is_some() && symbols.all().any(|it| is_redirected(module, it)) {
            return;
        }
        let (mut wrappers, mut called_directly) = (Vec::new(), Vec::new());
        for library in known::tables_for(soname) {
            let Some(wrapped) = wrapped_functions(module, symbols, library) else {
                return;
            };
            if library.extras.contains(&Extra::Headers) {
                known::READS_HEADERS.set(true);
            }
            if library.extras.contains(&Extra::DirectCalls) {
                called_directly.extend(wrapped.iter().map(|it| it.0));
            }
            wrappers.extend(wrapped);
        }
        let Some(thunks) = make_thunks(module, symbols, named, &wrappers) else {
            return Warning::LibraryNotBound.raise();
        };
        let with_thunk =
            |symbol: Symbol<'_>| thunks.get(&(symbol.address(), symbol.name())).copied();
        let mut direct: Vec<_> = (called_directly.into_iter())
            .filter_map(|it| Some((it.address(), with_thunk(it)?.0)))
            .collect();
        direct.sort_unstable();
        if !module.redirect_direct_calls(&direct) {
            Warning::LibraryNotBound.raise();
        }
        let changed: Vec<_> = match named {
            Some(_) => symbols.all().collect(),
            None => wrappers.iter().map(|it| it.0).collect(),
        };
        let changes = changed
            .into_iter()
            .filter_map(|it| Some((it, with_thunk(it)?)));
        self.redirections.add(module, changes);
    }
}

fn is_redirected(module: &Loaded<'_>, symbol: Symbol<'_>) -> bool {
    symbol.is_function() && !module.extent().contains(&symbol.address())
}

/// The functions of `module` that `library` has a stub for. `None` if they have been bound already.
fn wrapped_functions<'a>(
    module: &Loaded<'a>,
    symbols: Symbols<'a>,
    library: &Library,
) -> Option<Vec<(Symbol<'a>, Target)>> {
    let (mut instance, mut wrapped) = (None, Vec::new());
    for function in library.functions {
        let matches = function.patterns.iter().flat_map(|it| symbols.matching(it));
        for symbol in matches.filter(|it| it.is_function()) {
            if is_redirected(module, symbol) {
                return None;
            }
            let instance = *instance.get_or_insert_with(|| new_instance(module, symbols, library));
            let target = Target {
                routine: function.stub as usize,
                real: symbol.address(),
                context: std::ptr::from_ref(instance) as usize,
            };
            wrapped.push((symbol, target));
        }
    }
    Some(wrapped)
}

fn new_instance(module: &Loaded<'_>, symbols: Symbols<'_>, library: &Library) -> &'static Instance {
    let find = |&pattern| Some((pattern, symbols.matching(pattern).next()?.address()));
    Box::leak(Box::new(Instance {
        extent: module.extent(),
        helpers: library.helpers.iter().filter_map(find).collect(),
        keys: Default::default(),
    }))
}

/// Where a library is both known and named, its table's wrappers come first and call the others.
fn make_thunks<'a>(
    module: &Loaded<'a>,
    symbols: Symbols<'a>,
    named: Option<&'static Named>,
    wrappers: &[(Symbol<'a>, Target)],
) -> Option<Thunks<'a>> {
    let mut thunks = Thunks::new();
    if let Some(named) = named {
        let (private, mut by_address) = (module.private_addresses(), BTreeMap::new());
        for symbol in symbols.all().filter(|it| it.is_function()) {
            let (real, context) = (symbol.address(), std::ptr::from_ref(named) as usize);
            let routine = named::routine();
            // Aliases keep one address.
            let thunk = (by_address.entry(real)).or_insert_with(|| {
                Target {
                    routine,
                    real,
                    context,
                }
                .into_thunk()
            });
            // The library may compare its own idea of the address with the program's.
            let uses = match private.binary_search(&real) {
                Ok(_) => Uses::Calls,
                Err(_) => Uses::All,
            };
            thunks.insert((real, symbol.name()), ((*thunk)?, uses));
        }
    }
    let mut outer = Thunks::new();
    for &(symbol, target) in wrappers {
        let key = (symbol.address(), symbol.name());
        if let std::collections::btree_map::Entry::Vacant(entry) = outer.entry(key) {
            let real = thunks.get(&key).map_or(target.real, |it| it.0);
            entry.insert((Target { real, ..target }.into_thunk()?, Uses::All));
        }
    }
    thunks.append(&mut outer);
    Some(thunks)
}
