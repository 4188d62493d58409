//! Whether this is the shared runtime in a plain program, its *host*, and whether it is awake.
//!
//! The shared runtime is preloaded into programs that may never load instrumented code. Until one
//! does it is *asleep*: its exported functions go straight to the real ones, and its thread-local
//! words cannot be used.

use std::ffi::CStr;
use std::sync::atomic::{AtomicU8, Ordering};

/// Zero, so that it costs a sleeping runtime no page.
pub const ASLEEP: u8 = 0;
/// Another runtime has the process, so this one must never wake.
pub const BARRED: u8 = 1;
pub const WAKING: u8 = 2;
/// The gates that the build writes compare with this number.
pub const AWAKE: u8 = 3;

/// It never leaves `ASLEEP` in the static runtime.
#[unsafe(export_name = "__racewarden_shared_state")]
pub static STATE: AtomicU8 = AtomicU8::new(ASLEEP);

/// The name under which a shared runtime exports its [`STATE`], and by which it is recognised.
pub const EXPORTED_STATE: &CStr = c"__racewarden_state";

/// Whether a plain program is being checked.
#[inline(always)]
pub fn is_hosted() -> bool {
    STATE.load(Ordering::Relaxed) >= WAKING
}

#[inline(always)]
pub fn is_barred() -> bool {
    STATE.load(Ordering::Relaxed) == BARRED
}

#[inline(always)]
pub fn is_awake() -> bool {
    STATE.load(Ordering::Acquire) == AWAKE
}
