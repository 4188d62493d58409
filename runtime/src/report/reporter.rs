//! Names a finding's addresses, and hands it to the outlet.

use std::ffi::c_int;
use std::mem::MaybeUninit;

use racewarden_report::raw::{Problem, RawFinding, RawThread};
use racewarden_report::{Kind, Resolver};
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::{OUTLET, ending, wanted};
use crate::arch::{PAGE_BYTES, frames};
use crate::sys::lock::Mutex;
use crate::sys::{modules, pages};
use crate::{interface, options};

/// Reading debug information takes more stack than a thread need have.
const STACK_BYTES: usize = 16 << 20;

pub(crate) static REPORTER: Mutex<Reporter> = Mutex::new(Reporter::new());

/// Hashes of two stacks. Findings with the same key are the same, whatever the addresses.
pub(super) type Key = [u64; 2];

pub(crate) struct Reporter {
    keys: FxHashSet<Key>,
    pub(super) resolver: Resolver,
    next_id: u64,
    /// The start of the stack that findings are named on.
    stack: Option<usize>,
}

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
}

/// Runs `task` so that the program cannot tell: no signal handler, cancellation or change of `errno`.
pub(crate) fn unobserved(task: impl FnOnce()) {
    const PTHREAD_CANCEL_DISABLE: c_int = 1;
    let (mut all, mut mask) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let mut cancellable = 0;
    // SAFETY: each call gets room for what it writes, and reads only what was written before.
    crate::sys::keeping_errno(|| unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_BLOCK, all.as_ptr(), mask.as_mut_ptr());
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut cancellable);
        task();
        if cancellable == PTHREAD_CANCEL_DISABLE || !crate::signals::defer_enabling_cancellation() {
            pthread_setcancelstate(cancellable, &mut 0);
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, mask.as_ptr(), std::ptr::null_mut());
    });
}

impl Drop for Reporter {
    fn drop(&mut self) {
        if let Some(start) = self.stack {
            // SAFETY: the stack is the reporter's, and no task is running on it.
            unsafe { pages::unmap(start..start + STACK_BYTES) };
        }
    }
}

impl Reporter {
    pub(crate) const fn new() -> Self {
        Self {
            keys: FxHashSet::with_hasher(FxBuildHasher),
            resolver: Resolver::new(),
            next_id: 0,
            stack: None,
        }
    }

    /// Tells whether this is the first finding with the key.
    pub(super) fn is_new(&mut self, key: Key) -> bool {
        self.keys.insert(key)
    }

    /// Runs `task` unobserved, on a stack that is large enough to read debug information.
    pub(crate) fn on_own_stack(&mut self, task: impl FnOnce(&mut Self)) {
        self.stack = self
            .stack
            .or_else(|| pages::reserve(STACK_BYTES, PAGE_BYTES));
        let (stack, mut task) = (self.stack, Some(task));
        let mut run = || task.take().map_or((), |task| task(self));
        unobserved(|| match stack {
            // SAFETY: the stack belongs to the reporter, which is borrowed, and no signal comes.
            Some(start) => unsafe { frames::on_stack((start + STACK_BYTES) as *mut u8, run) },
            None => run(),
        });
    }

    /// Prints a problem without making a finding of it.
    pub(super) fn mention(&mut self, problem: Problem, threads: Vec<RawThread>) {
        self.on_own_stack(|reporter| {
            let modules = modules::list();
            let finding = reporter.resolver.resolve(&RawFinding {
                problem,
                threads,
                modules,
            });
            OUTLET.lock().mention(&finding);
        });
    }

    pub(super) fn report(&mut self, problem: Problem, threads: Vec<RawThread>) {
        if !wanted::is_wanted(&problem) {
            return;
        }
        self.on_own_stack(|reporter| {
            let raw = RawFinding {
                problem,
                threads,
                modules: modules::list(),
            };
            let id = reporter.next_id;
            reporter.next_id += 1;
            OUTLET.lock().raw(id, &raw);
            let mut finding = reporter.resolver.resolve(&raw);
            finding.notes.extend(interface::note_on(&raw.problem));
            if matches!(finding.kind, Kind::DataRace | Kind::LocksetViolation) {
                let doubt = interface::openmp::doubt_about(&raw.threads);
                finding.notes.extend(doubt.map(String::from));
            }
            crate::record::finding(&finding);
            if OUTLET.lock().resolved(id, &finding) {
                interface::hooks::reported(&raw, &finding);
                act_on_finding();
            }
        });
    }
}

/// Follows a finding that counts against the process.
fn act_on_finding() {
    if options::get().halt_on_error {
        OUTLET.lock().tell_command(
            "halt_on_error=1 ended a process at its first finding, so the rest was not checked",
        );
        ending::halt();
    }
    if OUTLET.lock().is_overdue() {
        ending::die();
    }
}
