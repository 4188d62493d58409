//! The functions that a program may define or install for the runtime to call.
//!
//! Those that tell of a finding run inside the runtime. What they do is not checked, and orders
//! nothing, as in ThreadSanitizer.

pub mod description;
pub mod openmp;
pub mod tags;

use std::ffi::{CStr, CString, c_char, c_int};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI32, AtomicUsize, Ordering};

use racewarden_input::escape::escape;
use racewarden_report::raw::RawFinding;
use racewarden_report::{Finding, text};
use racewarden_sys::arch::tls;
use racewarden_sys::{options, os};

/// The function `$name` of type `$type`, if the program has one.
#[macro_export]
macro_rules! hook {
    ($name:literal: $type:ty) => {
        racewarden_sys::weak_function!($name).map(|function| {
            // SAFETY: ThreadSanitizer's interface gives the function this type.
            unsafe { std::mem::transmute::<extern "C" fn() -> usize, $type>(function) }
        })
    };
}

type SummaryHook = unsafe extern "C" fn(*const c_char);
type Text = extern "C" fn() -> *const c_char;

/// The state of the thread that is in a hook inside the runtime.
static CALLER: AtomicUsize = AtomicUsize::new(0);

static SUMMARY_HOOK: OnceLock<SummaryHook> = OnceLock::new();
static DEATH_CALLBACK: AtomicUsize = AtomicUsize::new(0);

/// Whether the runtime has called the program on this thread, and so expects to be called back.
pub fn is_running() -> bool {
    CALLER.load(Ordering::Relaxed) == tls::thread::get()
}

fn call_out(hook: impl FnOnce()) {
    let outer = CALLER.swap(tls::thread::get(), Ordering::Relaxed);
    hook();
    CALLER.store(outer, Ordering::Relaxed);
}

/// A copy of the program's string. Null reads as empty.
///
/// # Safety
///
/// `text` is null or a C string.
pub unsafe fn string(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    let text = (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) });
    text.unwrap_or_default().to_string_lossy().into_owned()
}

fn text_of(hook: Option<Text>) -> String {
    // SAFETY: by ThreadSanitizer's interface, a hook gives a C string or null.
    hook.map_or_else(String::new, |hook| unsafe { string(hook()) })
}

/// Called before any thread has state, so what the hook does is not checked.
pub fn default_options() -> String {
    text_of(hook!("__tsan_default_options": Text))
}

pub fn default_suppressions() -> String {
    text_of(hook!("__tsan_default_suppressions": Text))
}

/// The program has replaced `__sanitizer_report_error_summary` with `hook`.
pub fn set_summary_hook(hook: SummaryHook) {
    SUMMARY_HOOK.get_or_init(|| hook);
}

/// # Safety
///
/// `callback` is 0 or a function that takes nothing.
pub unsafe fn set_death_callback(callback: usize) {
    DEATH_CALLBACK.store(callback, Ordering::Release);
}

/// Follows a finding that counts against the process.
pub fn reported(raw: &RawFinding, finding: &Finding) {
    if let Some(summarise) = SUMMARY_HOOK.get().filter(|_| options::get().print_summary) {
        let line = format!("SUMMARY: Racewarden: {}", summary(finding));
        let line = CString::new(line).unwrap_or_default();
        // SAFETY: the function takes a C string.
        call_out(|| unsafe { summarise(line.as_ptr()) });
    }
    if let Some(hook) = hook!("__tsan_on_report": extern "C" fn(*const description::Description)) {
        description::Description::new(raw, finding).as_current(|report| call_out(|| hook(report)));
    }
}

/// Follows [`reported`], on the thread's own stack, so that a debugger can stop there and show its calls.
pub(crate) fn stop_debugger() {
    /// A debugger takes this C++ name for `__tsan_on_report`. The linker does not, so a program or any of its
    /// libraries can still define the hook.
    #[unsafe(export_name = "_Z16__tsan_on_reportv")]
    #[inline(never)]
    extern "C" fn on_report() {
        // SAFETY: it does nothing, but keeps the call and the function from being optimised away.
        unsafe { std::arch::asm!("/* on_report */", options(nomem, nostack, preserves_flags)) };
    }
    if racewarden_sys::weak_function!("__tsan_on_report").is_none() {
        on_report();
    }
}

/// `data-race src/queue.c:41 in drain`.
fn summary(finding: &Finding) -> String {
    let (words, mut line) = (text::Words::new(finding), finding.kind.to_string());
    if let Some(site) = finding.stacks.first().and_then(|stack| stack.site()) {
        line.extend(words.location(site).map(|place| format!(" {place}")));
        line.extend((site.function.as_ref()).map(|name| format!(" in {}", escape(name))));
    }
    line
}

/// Whether the program wants the process to fail, given whether it has findings. The hook is asked
/// once, since it may call `_exit`.
pub fn verdict(has_findings: bool) -> Option<bool> {
    static ASKED_IN: AtomicI32 = AtomicI32::new(0);
    let hook = hook!("__tsan_on_finalize": extern "C" fn(c_int) -> c_int)?;
    let pid = os::process_id();
    (ASKED_IN.swap(pid, Ordering::Relaxed) != pid).then(|| hook(has_findings.into()) != 0)
}

/// Comes before the runtime ends the process.
pub fn before_death() {
    // SAFETY: the word is 0 or a function that takes nothing.
    let callback: Option<extern "C" fn()> =
        unsafe { std::mem::transmute(DEATH_CALLBACK.swap(0, Ordering::AcqRel)) };
    if let Some(callback) = callback {
        call_out(|| callback());
    }
}
