//! The runtime's options: what each key means, and its default.
//!
//! They come from `__tsan_default_options`, `TSAN_OPTIONS` and `RACEWARDEN_OPTIONS`, and a later
//! setting wins. Any key may stand in any of the three. A new option is a field, its default and a
//! line in [`Options::set`].

mod sources;
#[cfg(test)]
mod tests;
mod values;

use std::sync::OnceLock;

use racewarden_engine::lock_order::Cycles;
use racewarden_report::text::Look;

use crate::sys::switch::Switch;
use sources::Source;
pub(crate) use sources::load;
use values::{Expected, number, switch};
pub(crate) use values::{Handling, IoSync};

pub(crate) const DEFAULT_HISTORY: u64 = 1 << 20;
const MOST_HISTORY: u64 = 1 << 32;

static DEFAULTS: Options = Options {
    history: DEFAULT_HISTORY,
    lockset: false,
    lock_order: Some(Cycles::Feasible),
    snapshot_signal: false,
    trace: String::new(),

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
    atexit_sleep_ms: 0,

    log_path: String::new(),
    log_exe_name: false,
    log_suffix: String::new(),
    print_summary: true,
    look: Look::PLAIN,
};

static CHOSEN: OnceLock<Options> = OnceLock::new();

/// A copy of `force_seq_cst_atomics`, which every atomic operation tests.
pub(crate) static FORCES_SEQ_CST: Switch = Switch::off();

#[inline]
pub(crate) fn get() -> &'static Options {
    CHOSEN.get().unwrap_or(&DEFAULTS)
}

/// A field without a comment has the name and the meaning that it has in ThreadSanitizer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Options {
    /// How many events each thread keeps.
    pub history: u64,
    pub lockset: bool,
    pub lock_order: Option<Cycles>,
    /// Whether `SIGRTMAX` asks where every thread is.
    pub snapshot_signal: bool,
    /// The file to record in, or nothing.
    pub trace: String,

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
    pub atexit_sleep_ms: u64,

    pub log_path: String,
    pub log_exe_name: bool,
    pub log_suffix: String,
    pub print_summary: bool,
    pub look: Look,
}

impl Options {
    /// Tells whether the setting means anything here.
    fn set(&mut self, key: &str, value: &str, source: Source) -> Result<bool, Expected> {
        match key {
            "history" => {
                let events = number(value).ok().filter(|&it| it <= MOST_HISTORY);
                self.history = events.ok_or("a number of events up to 4294967296")?;
            }
            "history_size" => self.history = history_of_size(number(value)?),
            "lockset" => self.lockset = switch(value)?,
            "lock_order" => {
                self.lock_order = match value {
                    "feasible" => Some(Cycles::Feasible),
                    "strict" => Some(Cycles::Strict),
                    "off" => None,
                    _ => return Err("feasible, strict or off"),
                };
            }
            "trace" => self.trace = value.into(),
            "snapshot_signal" => self.snapshot_signal = switch(value)?,

            "suppressions" => self.suppressions[usize::from(source == Source::Own)] = value.into(),
            "builtin_suppressions" => self.builtin_suppressions = switch(value) != Ok(false),
            "print_suppressions" => self.print_suppressions = switch(value) != Ok(false),

            "report_bugs" => self.report_bugs = switch(value)?,
            "detect_deadlocks" => {
                self.detect_deadlocks = switch(value)?;
                let cycles = self.lock_order.unwrap_or(Cycles::Feasible);
                self.lock_order = self.detect_deadlocks.then_some(cycles);
            }
            "report_thread_leaks" => self.report_thread_leaks = switch(value)?,
            "report_destroy_locked" => self.report_destroy_locked = switch(value)?,
            "report_mutex_bugs" => self.report_mutex_bugs = switch(value)?,
            "report_signal_unsafe" => self.report_signal_unsafe = switch(value)?,
            "report_atomic_races" => self.report_atomic_races = switch(value)?,

            "force_seq_cst_atomics" => self.force_seq_cst_atomics = switch(value)?,
            "ignore_noninstrumented_modules" => {
                self.ignore_noninstrumented_modules = switch(value)?;
            }
            "ignore_interceptors_accesses" => self.ignore_interceptors_accesses = switch(value)?,
            "enable_annotations" => self.enable_annotations = switch(value)?,
            "running_on_valgrind" => self.running_on_valgrind = switch(value)?,
            "io_sync" => self.io_sync = value.parse()?,
            "allocator_may_return_null" => self.allocator_may_return_null = Some(switch(value)?),
            "max_allocation_size_mb" => self.max_allocation_size_mb = number(value)?,

            "handle_segv" => self.handle_segv = value.parse()?,
            "handle_sigbus" => self.handle_sigbus = value.parse()?,
            "handle_sigfpe" => self.handle_sigfpe = value.parse()?,
            "handle_sigill" => self.handle_sigill = value.parse()?,
            "handle_abort" => self.handle_abort = value.parse()?,

            "halt_on_error" => self.halt_on_error = switch(value)?,
            "abort_on_error" => self.abort_on_error = switch(value)?,
            "exitcode" => self.exitcode = Some(number(value)?),
            "atexit_sleep_ms" => self.atexit_sleep_ms = number::<i64>(value)?.max(0) as u64,

            "log_path" => self.log_path = value.into(),
            "log_exe_name" => self.log_exe_name = switch(value)?,
            "log_suffix" => self.log_suffix = value.into(),
            "print_summary" => self.print_summary = switch(value)?,
            _ => return Ok(self.look.set(key, value)? || is_always_so(key, value)),
        }
        Ok(true)
    }
}

/// ThreadSanitizer's `history_size` has meant 32K events doubled that many times, up to 7, and now
/// means that many more lots of 32K. This is no less than either, nor than the default.
fn history_of_size(size: u32) -> u64 {
    const LOT: u64 = 1 << 15;
    let events = (LOT << size.min(7)).max(LOT * (u64::from(size) + 3));
    events.clamp(DEFAULT_HISTORY, MOST_HISTORY)
}

/// Whether a setting of ThreadSanitizer's asks for what the runtime does anyway.
fn is_always_so(key: &str, value: &str) -> bool {
    let always = match key {
        // A report has these stacks in any case.
        "second_deadlock_stack" | "print_full_thread_history" => return true,
        "symbolize"
        | "symbolize_inline_frames"
        | "demangle"
        | "suppress_equal_stacks"
        | "allow_user_segv_handler"
        | "log_fallback_to_stderr" => true,
        "die_after_fork" | "verbosity" | "help" | "disable_coredump" | "flush_memory_ms"
        | "memory_limit_mb" | "detect_leaks" | "log_to_syslog" => false,
        _ => return false,
    };
    switch(value) == Ok(always)
}
