//! Ends a process that cannot be checked any further.

use std::sync::OnceLock;

use crate::os;

/// The exit status when the program cannot be checked.
pub const UNCHECKED_STATUS: i32 = 2;

static BEFORE_EXIT: OnceLock<fn(&str)> = OnceLock::new();

/// Has [`fatal`] pass its message to `handler`. Start-up calls this once.
pub fn register(handler: fn(&str)) {
    let _ = BEFORE_EXIT.set(handler);
}

/// Prints `message` and exits. The caller has escaped any text of the program's in it.
#[cold]
pub fn fatal(message: &str) -> ! {
    os::print(&format!("racewarden: error: {message}\n"));
    if let Some(handler) = BEFORE_EXIT.get() {
        handler(message);
    }
    os::exit(UNCHECKED_STATUS)
}
