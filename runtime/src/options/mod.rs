//! The runtime's options: what each key means.
//!
//! They come from `__tsan_default_options`, `TSAN_OPTIONS` and `RACEWARDEN_OPTIONS`, and a later
//! setting wins. Any key may stand in any of the three. A new option is a field, its default and a
//! line in [`set`].

mod sources;
#[cfg(test)]
mod tests;
mod values;

use racewarden_report::text::Look;
use racewarden_sys::options::{DEFAULT_HISTORY, LockOrder, Options};

use sources::Source;
use values::{Expected, handling, io_sync, number, switch};

pub(crate) use sources::load;

const MOST_HISTORY: u64 = 1 << 32;

/// Tells whether the setting means anything here.
fn set(
    options: &mut Options,
    look: &mut Look,
    key: &str,
    value: &str,
    source: Source,
) -> Result<bool, Expected> {
    match key {
        "history" => {
            let events = number(value).ok().filter(|&it| it <= MOST_HISTORY);
            options.history = events.ok_or("a number of events up to 4294967296")?;
        }
        "history_size" => options.history = history_of_size(number(value)?),
        "lockset" => options.lockset = switch(value)?,
        "lock_order" => {
            options.lock_order = match value {
                "feasible" => Some(LockOrder::Feasible),
                "strict" => Some(LockOrder::Strict),
                "off" => None,
                _ => return Err("feasible, strict or off"),
            };
        }
        "trace" => options.trace = value.into(),
        "sync_library" if value.is_empty() || value.ends_with('/') => {
            return Err("the name of a library");
        }
        "sync_library" => options.sync_libraries.push(value.into()),
        "snapshot_signal" => options.snapshot_signal = switch(value)?,

        "suppressions" => options.suppressions[usize::from(source == Source::Own)] = value.into(),
        "builtin_suppressions" => options.builtin_suppressions = switch(value) != Ok(false),
        "print_suppressions" => options.print_suppressions = switch(value) != Ok(false),

        "report_bugs" => options.report_bugs = switch(value)?,
        "detect_deadlocks" => {
            options.detect_deadlocks = switch(value)?;
            let cycles = options.lock_order.unwrap_or(LockOrder::Feasible);
            options.lock_order = options.detect_deadlocks.then_some(cycles);
        }
        "report_thread_leaks" => options.report_thread_leaks = switch(value)?,
        "report_destroy_locked" => options.report_destroy_locked = switch(value)?,
        "report_mutex_bugs" => options.report_mutex_bugs = switch(value)?,
        "report_signal_unsafe" => options.report_signal_unsafe = switch(value)?,
        "report_atomic_races" => options.report_atomic_races = switch(value)?,

        "force_seq_cst_atomics" => options.force_seq_cst_atomics = switch(value)?,
        "ignore_noninstrumented_modules" => {
            options.ignore_noninstrumented_modules = switch(value)?;
        }
        "ignore_interceptors_accesses" => options.ignore_interceptors_accesses = switch(value)?,
        "enable_annotations" => options.enable_annotations = switch(value)?,
        "running_on_valgrind" => options.running_on_valgrind = switch(value)?,
        "io_sync" => options.io_sync = io_sync(value)?,
        "allocator_may_return_null" => options.allocator_may_return_null = Some(switch(value)?),
        "max_allocation_size_mb" => options.max_allocation_size_mb = number(value)?,

        "handle_segv" => options.handle_segv = handling(value)?,
        "handle_sigbus" => options.handle_sigbus = handling(value)?,
        "handle_sigfpe" => options.handle_sigfpe = handling(value)?,
        "handle_sigill" => options.handle_sigill = handling(value)?,
        "handle_abort" => options.handle_abort = handling(value)?,

        "halt_on_error" => options.halt_on_error = switch(value)?,
        "abort_on_error" => options.abort_on_error = switch(value)?,
        "exitcode" => options.exitcode = Some(number(value)?),
        "atexit_sleep_ms" => options.atexit_sleep_ms = Some(number::<i64>(value)?.max(0) as u64),

        "log_path" => options.log_path = value.into(),
        "log_exe_name" => options.log_exe_name = switch(value)?,
        "log_suffix" => options.log_suffix = value.into(),
        "print_summary" => options.print_summary = switch(value)?,
        _ => return Ok(look.set(key, value)? || is_always_so(key, value)),
    }
    Ok(true)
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
