//! From a conflict to a finding in the journal or on standard error.

mod ending;
mod facts;
mod locks;
mod log;
mod memory;
mod naming;
mod outlet;
mod reporter;
mod schedule;
mod signals;
mod suppress;
mod wanted;

use std::sync::atomic::{AtomicU32, Ordering};

use racewarden_report::text;

pub(crate) use ending::{conclude, halt};
pub(crate) use locks::{deadlock, inversion, lockset_violation, misuse, snapshot, thread_leak};
pub(crate) use log::Log;
pub(crate) use memory::{conflicts, double_free, failed_allocation};
pub(crate) use naming::{frames_of, static_memory_at};
pub(crate) use outlet::OUTLET;
pub(crate) use reporter::{REPORTER, Reporter, unobserved};
pub(crate) use schedule::{cut_short, program_failure};
pub(crate) use signals::{crash, signal_unsafe_call, spoiled_errno};

use crate::arch::tls;
use crate::sys;
use crate::thread::Thread;

/// The exit status of a program that runs by itself and has findings.
const FINDINGS_STATUS: i32 = 66;
/// The exit status when the program cannot be checked.
const UNCHECKED_STATUS: i32 = 2;

/// Sends findings to a journal in `folder`, or to standard error.
pub(crate) fn start(folder: Option<&[u8]>) {
    OUTLET.lock().start(folder);
}

/// Called once the options are known, with what is to be said of them.
pub(crate) fn follow_options(warnings: &[String]) {
    OUTLET.lock().follow_options(warnings);
    suppress::load();
}

/// The suppressions that the process has found itself.
pub(crate) fn own_suppressions() -> Vec<racewarden_report::suppress::Rule> {
    OUTLET.lock().own_rules.clone()
}

/// The child of a fork has no findings yet.
pub(crate) fn forked() {
    OUTLET.lock().forked();
}

/// Writes what the program has asked for to where the report goes. The caller is busy.
pub(crate) fn print(text: &str) {
    OUTLET.lock().log.write(text);
}

/// Says that something went unchecked.
pub(crate) fn warn(message: &str) {
    OUTLET.lock().warn(message);
    crate::record::warning(message);
}

/// Ends a process that cannot be checked any further.
#[cold]
pub(crate) fn fatal(message: &str) -> ! {
    sys::print(&format!("racewarden: error: {}\n", text::escape(message)));
    if let Some(mut outlet) = OUTLET.try_lock() {
        outlet.give_up(message);
    }
    sys::exit(UNCHECKED_STATUS)
}

/// Ends the process as glibc's `free` would.
#[cold]
pub(crate) fn invalid_free(address: usize) -> ! {
    warn(&format!(
        "aborting: the program freed {address:#x}, where no heap block starts"
    ));
    std::process::abort()
}

/// Warnings that arise where the outlet cannot be used. Each is given once.
#[derive(Clone, Copy)]
pub(crate) enum Warning {
    OutOfThreadIds,
    UncheckedHandler,
    LockOrderCutShort,
    RustWithoutDebugInformation,
    RustLocksUnknown,
    NoWatchdog,
    NoProc,
    TooManyStacks,
    OwnThreads,
    NoCoverage,
    SystemCallHooks,
}

const WARNINGS: [&str; 11] = [
    "more than 65535 threads were never joined or otherwise seen to end, so their ids are being \
     reused; races with those threads, and with what they had seen, may be missed",
    "a signal handler ran for a fault inside the runtime, such as an atomic operation on a protected \
     page; what the handler did then was not checked, and ordered nothing",
    "the search of the lock-order graph was cut short, so there may be more lock cycles",
    "some Rust code has no debug information, so its locks are not recognised: their order, their \
     locksets and who holds them are not checked",
    "the locks of this Rust toolchain are not recognised: their order, their locksets and who \
     holds them are not checked",
    "the thread that looks for deadlocks could not be started, so none is reported",
    "/proc cannot be read, so no deadlock is reported",
    "the program allocates and locks from millions of distinct stacks; later ones are kept in part",
    "the program starts threads with `clone` rather than through the C library; they cannot be told \
     from the thread that started them, and their races are not found",
    "the program asked for its coverage to be written, which Racewarden does not gather",
    "the program announces system calls with the hooks of linux_syscall_hooks.h; what those calls \
     do to memory is not checked, and they order nothing",
];

static RAISED: AtomicU32 = AtomicU32::new(0);
static GIVEN: AtomicU32 = AtomicU32::new(0);

pub(crate) fn warn_later(warning: Warning) {
    RAISED.fetch_or(1 << warning as u8, Ordering::Relaxed);
}

#[cold]
pub(crate) fn note_unchecked_handler() {
    // Before the thread has any state, only the loader is running.
    if tls::thread::get() != 0 && !crate::interface::hooks::is_running() {
        warn_later(Warning::UncheckedHandler);
    }
}

pub(crate) fn give_warnings() {
    let raised = RAISED.load(Ordering::Relaxed);
    if raised == GIVEN.load(Ordering::Relaxed) {
        return;
    }
    let new = raised & !GIVEN.fetch_or(raised, Ordering::Relaxed);
    for (index, message) in WARNINGS.iter().enumerate() {
        if new >> index & 1 != 0 {
            warn(message);
        }
    }
}

/// Makes the findings that were put off, and waits for any that another thread is writing. Called when the process is about to end.
pub(crate) fn settle() {
    Thread::try_with(|_| {
        crate::locks::finish();
        drop(REPORTER.lock());
        give_warnings();
        crate::record::flush();
    });
}
