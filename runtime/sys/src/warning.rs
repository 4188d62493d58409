//! Warnings that arise where nothing can be printed. Each is a bit until it is given, once.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::pending::Pending;

#[derive(Clone, Copy)]
pub enum Warning {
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
    HighDescriptor,
    LibraryNotBound,
    DeepBind,
    UnknownOrder,
    UnannouncedBarrier,
    UnknownRing,
}

const MESSAGES: &[&str] = &[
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
    "races on descriptors numbered 1048576 and higher are not checked",
    "the system does not let Racewarden wrap the functions of a prebuilt library, so what that library \
     orders is not seen, and races may be reported that are none",
    "a library is loaded with RTLD_DEEPBIND, so its calls of the C library pass Racewarden by: its \
     locks and threads are not seen, and it aborts if it frees a block that it did not allocate itself; \
     leave that flag out in checked builds",
    "debug information does not tell the order of a `fetch_max` or `fetch_min`, so it counts as SeqCst; \
     a race that a weaker order allows is missed",
    "the program calls `membarrier` without having registered or asked for its commands, so this first \
     barrier orders nothing, which can give a false race; ask with MEMBARRIER_CMD_QUERY at the start",
    "an io_uring has entries of mixed sizes, a file that only the ring knows, or a message for an unknown \
     ring; those requests order nothing, which can give a false race",
];

static RAISED: AtomicU32 = AtomicU32::new(0);
static GIVEN: AtomicU32 = AtomicU32::new(0);

impl Warning {
    /// Has the warning given when the thread next leaves the runtime, or else when the process ends.
    pub fn raise(self) {
        if RAISED.fetch_or(1 << self as u8, Ordering::Relaxed) >> self as u8 & 1 == 0 {
            Pending::Warnings.set();
        }
    }
}

/// The messages of the warnings that have been raised since the last call.
pub fn take_new() -> impl Iterator<Item = &'static str> {
    let raised = RAISED.load(Ordering::Relaxed);
    let new = match raised == GIVEN.load(Ordering::Relaxed) {
        true => 0,
        false => raised & !GIVEN.fetch_or(raised, Ordering::Relaxed),
    };
    let messages = MESSAGES.iter().copied().enumerate();
    messages.filter_map(move |(index, message)| (new >> index & 1 != 0).then_some(message))
}
