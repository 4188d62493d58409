//! The modules whose calls of intercepted functions touch no memory, as far as the check goes.
//!
//! A library that is not instrumented orders its own `memcpy` and `free` with atomics that the
//! runtime cannot see. `ignore_noninstrumented_modules` and `called_from_lib` leave such accesses
//! out. The library's locks, threads and descriptors still order what they order, since without
//! them the program's own accesses would seem to race.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_detect::thread::Fast;
use racewarden_report::suppress::Rule;
use racewarden_store::stacks::{InterceptorId, Site};
use racewarden_sys::arch::{ADDRESS_BITS, PAGE_BYTES};
use racewarden_sys::flag::Flag;
use racewarden_sys::{imports, modules, options};

use crate::{known, named};

/// Whether any call may be ignored.
static IGNORING: Flag = Flag::off();

/// The `called_from_lib` rules.
static LIBRARIES: OnceLock<Vec<Rule>> = OnceLock::new();

/// The modules that have been judged, up to the first entry that is 0.
static VERDICTS: [AtomicU64; 1024] = [const { AtomicU64::new(0) }; 1024];

/// Some pages and whether calls from them are ignored, in one word so that no lock is needed.
#[derive(Clone, Copy)]
struct Verdict(u64);

impl Verdict {
    const FIRST_PAGE_BITS: u32 = ADDRESS_BITS - PAGE_BYTES.ilog2();

    fn new(bytes: Range<usize>, is_ignored: bool) -> Self {
        let first = bytes.start / PAGE_BYTES;
        let pages = bytes.end.div_ceil(PAGE_BYTES) - first;
        Self(((pages << Self::FIRST_PAGE_BITS | first) as u64) << 1 | u64::from(is_ignored))
    }

    fn covers(self, pc: usize) -> bool {
        let bits = (self.0 >> 1) as usize;
        let first = bits % (1 << Self::FIRST_PAGE_BITS);
        (pc / PAGE_BYTES).wrapping_sub(first) < bits >> Self::FIRST_PAGE_BITS
    }

    fn is_ignored(self) -> bool {
        self.0 & 1 != 0
    }
}

/// Called once, at the start.
pub fn start<'a>(rules: impl Iterator<Item = &'a Rule>) {
    let libraries =
        LIBRARIES.get_or_init(|| rules.filter(|it| it.is_about_library()).cloned().collect());
    let options = options::get();
    IGNORING.set(
        !libraries.is_empty()
            || modules::has_separate_libpthread()
            || options.ignore_noninstrumented_modules
            || options.ignore_interceptors_accesses,
    );
}

/// An OpenMP library has started. It and its tool are ignored whatever the options say.
pub fn ignore_openmp() {
    IGNORING.set(true);
}

/// A library has been loaded whose own calls go unchecked.
pub(crate) fn ignore_known_libraries() {
    IGNORING.set(true);
}

/// A module has been unloaded, and another may take its place.
pub fn forget_modules() {
    if IGNORING.is_on() {
        (VERDICTS.iter().rev()).for_each(|entry| entry.store(0, Ordering::Relaxed));
    }
}

/// `site`, marked if the accesses of that call go unchecked. The caller is in the runtime.
#[inline(always)]
pub fn classify(site: Site) -> Site {
    let is_ignored =
        site.interceptor() != InterceptorId::HOOK && IGNORING.is_on() && is_ignored_caller(site.pc);
    if is_ignored { site.unchecked() } else { site }
}

#[cold]
#[inline(never)]
fn is_ignored_caller(pc: usize) -> bool {
    options::get().ignore_interceptors_accesses
        || is_in_ignored_module(pc)
        || named::at(pc).is_some()
        || Fast::current().is_some_and(|fast| named::entered(fast, 0).is_some())
}

pub fn is_in_ignored_module(pc: usize) -> bool {
    if !IGNORING.is_on() {
        return false;
    }
    let mut judged = None;
    for entry in &VERDICTS {
        let mut verdict = Verdict(entry.load(Ordering::Relaxed));
        if verdict.0 == 0 {
            let new = *judged.get_or_insert_with(|| judge(pc));
            let swapped = entry.compare_exchange(0, new.0, Ordering::Relaxed, Ordering::Relaxed);
            verdict = swapped.map_or_else(Verdict, |_| new);
        }
        if verdict.covers(pc) {
            return verdict.is_ignored();
        }
    }
    judged.unwrap_or_else(|| judge(pc)).is_ignored()
}

fn judge(pc: usize) -> Verdict {
    let ignores_plain_code = options::get().ignore_noninstrumented_modules;
    let Some(module) = imports::module_at(pc) else {
        return Verdict::new(pc..pc + 1, ignores_plain_code);
    };
    let mut rules = LIBRARIES.get().into_iter().flatten();
    let is_named = rules.any(|rule| rule.names_library(&module.path));
    Verdict::new(
        module.extent,
        is_named
            || modules::is_in_c_library(pc) && modules::has_separate_libpthread()
            || !module.is_instrumented
                && (ignores_plain_code
                    || module.has_openmp_tool
                    || known::has_unchecked_calls(&module.soname)),
    )
}
