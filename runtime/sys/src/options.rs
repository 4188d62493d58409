//! The values of the runtime's options, and their defaults. Start-up parses and sets them.

use std::sync::OnceLock;

use crate::flag::Flag;

/// How many events each thread keeps, unless the options say otherwise.
pub const DEFAULT_HISTORY: u64 = 1 << 20;

/// A field without a comment has the name and the meaning that it has in ThreadSanitizer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// How many events each thread keeps.
    pub history: u64,
    pub lockset: bool,
    pub lock_order: Option<LockOrder>,
    /// Whether `SIGRTMAX` asks where every thread is.
    pub snapshot_signal: bool,
    /// The file to record in, or nothing.
    pub trace: String,
    /// The prebuilt libraries whose calls order threads.
    pub sync_libraries: Vec<String>,

    /// The file that ThreadSanitizer would read, and the one that `RACEWARDEN_OPTIONS` adds.
    pub suppressions: [String; 2],
    pub builtin_suppressions: bool,
    pub print_suppressions: bool,

    pub report_bugs: bool,
    /// Whether threads that are blocked for good are reported. The key sets `lock_order` too.
    pub detect_deadlocks: bool,
    pub report_thread_leaks: bool,
    pub report_destroy_locked: bool,
    pub report_mutex_bugs: bool,
    pub report_signal_unsafe: bool,
    pub report_atomic_races: bool,

    pub force_seq_cst_atomics: bool,
    pub ignore_noninstrumented_modules: bool,
    pub ignore_interceptors_accesses: bool,
    pub enable_annotations: bool,
    pub running_on_valgrind: bool,
    pub io_sync: IoSync,
    /// Unless it is given, an allocation may fail as it would without us.
    pub allocator_may_return_null: Option<bool>,
    pub max_allocation_size_mb: usize,

    pub handle_segv: Handling,
    pub handle_sigbus: Handling,
    pub handle_sigfpe: Handling,
    pub handle_sigill: Handling,
    pub handle_abort: Handling,

    pub halt_on_error: bool,
    pub abort_on_error: bool,
    /// Unless it is given, a process under `racewarden run` keeps its own status.
    pub exitcode: Option<i32>,
    /// Unless it is given, the exit waits briefly for threads that can still run.
    pub atexit_sleep_ms: Option<u64>,

    pub log_path: String,
    pub log_exe_name: bool,
    pub log_suffix: String,
    pub print_summary: bool,
}

/// Which cycles of the lock-order graph are reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockOrder {
    /// Those that could deadlock.
    Feasible,
    /// All.
    Strict,
}

/// What input and output order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoSync {
    /// Nothing.
    Off,
    /// A write comes before the reads of what it wrote to.
    ByDescriptor,
    /// A write comes before every later read.
    Global,
}

/// Whether the runtime reports a fatal signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handling {
    No,
    /// Unless the program has a handler of its own.
    Yes,
    /// And the program's handler is not installed.
    Exclusive,
}

pub static DEFAULTS: Options = Options {
    history: DEFAULT_HISTORY,
    lockset: false,
    lock_order: Some(LockOrder::Feasible),
    snapshot_signal: false,
    trace: String::new(),
    sync_libraries: Vec::new(),

    suppressions: [String::new(), String::new()],
    builtin_suppressions: true,
    print_suppressions: false,

    report_bugs: true,
    detect_deadlocks: true,
    report_thread_leaks: true,
    report_destroy_locked: true,
    report_mutex_bugs: true,
    report_signal_unsafe: true,
    report_atomic_races: true,

    force_seq_cst_atomics: false,
    ignore_noninstrumented_modules: false,
    ignore_interceptors_accesses: false,
    enable_annotations: true,
    running_on_valgrind: false,
    io_sync: IoSync::ByDescriptor,
    allocator_may_return_null: None,
    max_allocation_size_mb: 0,

    handle_segv: Handling::Yes,
    handle_sigbus: Handling::Yes,
    handle_sigfpe: Handling::Yes,
    handle_sigill: Handling::Yes,
    handle_abort: Handling::Yes,

    halt_on_error: false,
    abort_on_error: false,
    exitcode: None,
    atexit_sleep_ms: None,

    log_path: String::new(),
    log_exe_name: false,
    log_suffix: String::new(),
    print_summary: true,
};

static CHOSEN: OnceLock<Options> = OnceLock::new();

/// A copy of `force_seq_cst_atomics`, which every atomic operation tests.
pub static FORCES_SEQ_CST: Flag = Flag::off();

/// The options, or their defaults until [`set`] has been called.
#[inline]
pub fn get() -> &'static Options {
    CHOSEN.get().unwrap_or(&DEFAULTS)
}

/// Start-up calls this once.
pub fn set(options: Options) {
    FORCES_SEQ_CST.set(options.force_seq_cst_atomics);
    let _ = CHOSEN.set(options);
}
