//! The functions that a program may define for the runtime to call.

use std::ffi::{CStr, c_char};

/// The function `$name` of type `$type`, if the program has one.
macro_rules! hook {
    ($name:literal: $type:ty) => {
        $crate::arch::stubs::weak_function!($name).map(|function| {
            // SAFETY: ThreadSanitizer's interface gives the function this type.
            unsafe { std::mem::transmute::<extern "C" fn() -> usize, $type>(function) }
        })
    };
}

type Text = extern "C" fn() -> *const c_char;

fn text_of(hook: Option<Text>) -> String {
    let text = hook.map(|hook| hook()).filter(|text| !text.is_null());
    // SAFETY: by ThreadSanitizer's interface, a hook gives a C string or null.
    let text = text.map(|text| unsafe { CStr::from_ptr(text) });
    text.unwrap_or_default().to_string_lossy().into_owned()
}

/// Called before any thread has state, so what the hook does is not checked.
pub(crate) fn default_options() -> String {
    text_of(hook!("__tsan_default_options": Text))
}

pub(crate) fn default_suppressions() -> String {
    text_of(hook!("__tsan_default_suppressions": Text))
}
