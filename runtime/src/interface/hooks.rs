//! The functions that a program may define or install for the runtime to call.
//!
//! Those that tell of a finding run on a busy thread. What they do is not checked, and orders
//! nothing, as in ThreadSanitizer.

use std::ffi::{CString, c_char, c_int};
use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering};

use racewarden_report::raw::RawFinding;
use racewarden_report::{Finding, text};

use super::{Description, inside, string};
use crate::arch::stubs::is_public_stub;
use crate::arch::tls;
use crate::options;

/// The function `$name` of type `$type`, if the program has one.
macro_rules! hook {
    ($name:literal: $type:ty) => {
        $crate::arch::stubs::weak_function!($name).map(|function| {
            // SAFETY: ThreadSanitizer's interface gives the function this type.
            unsafe { std::mem::transmute::<extern "C" fn() -> usize, $type>(function) }
        })
    };
}
pub(super) use hook;

type Text = extern "C" fn() -> *const c_char;

/// The state of the thread that is in a hook while it is busy.
static CALLER: AtomicUsize = AtomicUsize::new(0);

static DEATH_CALLBACK: AtomicUsize = AtomicUsize::new(0);

/// Whether the runtime has called the program on this thread, and so expects to be called back.
pub(crate) fn is_running() -> bool {
    CALLER.load(Ordering::Relaxed) == tls::thread::get()
}

fn while_busy(hook: impl FnOnce()) {
    let outer = CALLER.swap(tls::thread::get(), Ordering::Relaxed);
    hook();
    CALLER.store(outer, Ordering::Relaxed);
}

fn text_of(hook: Option<Text>) -> String {
    // SAFETY: by ThreadSanitizer's interface, a hook gives a C string or null.
    hook.map_or_else(String::new, |hook| unsafe { string(hook()) })
}

/// Called before any thread has state, so what the hook does is not checked.
pub(crate) fn default_options() -> String {
    text_of(hook!("__tsan_default_options": Text))
}

pub(crate) fn default_suppressions() -> String {
    text_of(hook!("__tsan_default_suppressions": Text))
}

/// Called once the runtime is ready, before any constructor.
pub(crate) fn started() {
    super::allocator::start();
    if let Some(hook) = hook!("__tsan_on_initialize": extern "C" fn()) {
        hook();
    }
}

/// Follows a finding that counts against the process.
pub(crate) fn reported(raw: &RawFinding, finding: &Finding) {
    let summarise = __sanitizer_report_error_summary::public;
    if options::get().print_summary && !is_public_stub(summarise as *const ()) {
        let line = format!("SUMMARY: Racewarden: {}", summary(finding));
        let line = CString::new(line).unwrap_or_default();
        // SAFETY: the function takes a C string.
        while_busy(|| unsafe { summarise(line.as_ptr()) });
    }
    if let Some(hook) = hook!("__tsan_on_report": extern "C" fn(*const Description)) {
        Description::new(raw, finding).as_current(|report| while_busy(|| hook(report)));
    }
}

/// `data-race src/queue.c:41 in drain`.
fn summary(finding: &Finding) -> String {
    let (words, mut line) = (text::Words::new(finding), finding.kind.to_string());
    if let Some(site) = finding.stacks.first().and_then(|stack| stack.site()) {
        line.extend(words.location(site).map(|place| format!(" {place}")));
        line.extend((site.function.as_ref()).map(|name| format!(" in {}", text::escape(name))));
    }
    line
}

/// Whether the program wants the process to fail, given whether it has findings. The hook is asked
/// once, since it may call `_exit`.
pub(crate) fn verdict(has_findings: bool) -> Option<bool> {
    static ASKED_IN: AtomicI32 = AtomicI32::new(0);
    let hook = hook!("__tsan_on_finalize": extern "C" fn(c_int) -> c_int)?;
    let pid = rustix::process::getpid().as_raw_nonzero().get();
    (ASKED_IN.swap(pid, Ordering::Relaxed) != pid).then(|| hook(has_findings.into()) != 0)
}

/// Comes before the runtime ends the process.
pub(crate) fn before_death() {
    // SAFETY: the word is 0 or a function that takes nothing.
    let callback: Option<extern "C" fn()> =
        unsafe { std::mem::transmute(DEATH_CALLBACK.swap(0, Ordering::AcqRel)) };
    if let Some(callback) = callback {
        while_busy(|| callback());
    }
}

intercept! { call, real;
    fn __sanitizer_set_death_callback(callback: usize) {
        DEATH_CALLBACK.store(callback, Ordering::Release);
    }

    /// The runtime calls this only if the program has replaced it. Another sanitizer's library
    /// calls it for its own reports.
    fn __sanitizer_report_error_summary(summary: *const c_char) {
        if has_real() {
            return real(summary);
        }
        inside(|| crate::report::print(&(text::escape(&string(summary)) + "\n")));
    }

    /// Tells the first caller that it is the one to report a crash.
    fn __sanitizer_acquire_crash_state() -> c_int {
        static TAKEN: AtomicI32 = AtomicI32::new(0);
        1 - TAKEN.swap(1, Ordering::Relaxed)
    }
}
