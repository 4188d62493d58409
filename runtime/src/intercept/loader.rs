//! Loading and unloading libraries. The loader's lock orders each such call, with the constructors
//! or destructors that it runs, before the next.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::atomic::AtomicU64;

use racewarden_detect::{memory, sync};
use racewarden_services::{binding, callers, entry};
use racewarden_sys::flag::Flag;
use racewarden_sys::{host, modules, os, unloaded};

static LOADER: AtomicU64 = AtomicU64::new(0);

/// Whether a library has called `dlopen`, whose return is then not seen.
static HAS_OPENED_UNSEEN: Flag = Flag::off();

pub(super) fn pass_through_loader() {
    entry::with(|thread| {
        sync::release(thread, LOADER.as_ptr() as usize);
        sync::acquire(thread, LOADER.as_ptr() as usize);
    });
}

/// Whether the loader finds the same file for `name` whoever asks.
///
/// # Safety
///
/// `name` is null or a C string.
pub(super) unsafe fn is_plain_path(name: *const c_char) -> bool {
    // SAFETY: the caller's promise.
    let name = (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) }.to_bytes());
    name.is_some_and(|name| name.contains(&b'/') && !name.contains(&b'$'))
}

unsafe extern "C" fn open(name: *const c_char, flags: c_int) -> *mut c_void {
    // SAFETY: these are the arguments of the program's `dlopen`.
    let library = unsafe { libc::dlopen(name, flags) };
    pass_through_loader();
    entry::try_with(|_| binding::catch_up());
    super::cxx::catch_up();
    library
}

intercept_before! { call, arguments;
    // The loader searches on behalf of the module that it returns to, and that of the static runtime is the
    // executable.
    fn dlopen {
        if arguments[1] as c_int & libc::RTLD_DEEPBIND != 0 {
            entry::try_with(|_| racewarden_sys::warning::Warning::DeepBind.raise());
        }
        if modules::is_in_executable(call.site.pc) || host::is_hosted() && is_plain_path(arguments[0] as _) {
            return open as *const () as usize;
        }
        HAS_OPENED_UNSEEN.set(true);
    }

    // A library that another has opened is first heard of here, unless it is instrumented.
    fn dlsym, dlvsym {
        if HAS_OPENED_UNSEEN.is_on() {
            entry::try_with(|_| binding::catch_up());
        }
    }
}

intercept! { call, real;
    fn dlclose(library: *mut c_void) -> c_int {
        let before = entry::try_with(|_| os::keeping_errno(modules::libraries));
        pass_through_loader();
        let status = real(library);
        callers::forget_modules();
        entry::try_with(|thread| {
            for extent in unloaded::remember(before.unwrap_or_default()) {
                memory::unloaded(thread, extent);
            }
        });
        status
    }
}
