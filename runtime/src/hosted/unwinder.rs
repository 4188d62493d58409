//! Gives the shared runtime the unwinder, which it needs for crashes, exceptions and cancellation.
//!
//! Naming that library as a dependency would load it into every program that the runtime sleeps in.

use std::ffi::CString;

use racewarden_sys::modules;

/// Binds the runtime's own calls, unless the program started with an unwinder. Tells whether it has one.
pub(super) fn bind() -> bool {
    if racewarden_sys::weak_function!("_Unwind_Backtrace").is_some() {
        return true;
    }
    // SAFETY: the name is a C string. The library is never closed.
    let library = unsafe { libc::dlopen(c"libgcc_s.so.1".as_ptr(), libc::RTLD_NOW) };
    if library.is_null() {
        return false;
    }
    let choose = |name: &[u8]| {
        let name = CString::new(name.starts_with(b"_Unwind_").then_some(name)?).ok()?;
        // SAFETY: the library is open, and the name is a C string.
        Some(unsafe { libc::dlsym(library, name.as_ptr()) } as usize)
    };
    let mut is_bound = false;
    modules::for_each(|module| {
        if module.extent().contains(&(bind as *const () as usize)) {
            is_bound = module.rebind(choose);
        }
    });
    is_bound
}
