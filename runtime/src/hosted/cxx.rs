//! Binds the shared runtime's interceptors of the C++ library.
//!
//! It does not export them. A host often loads that library late, or several of them, each for one
//! plug-in. An export would hide them all, and a sleeping runtime could not tell which one a call meant.

use std::ffi::{CStr, c_char};
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_sys::modules::{self, Loaded};
use racewarden_sys::real;
use racewarden_sys::redirect::with_settled_modules;
use racewarden_sys::warning::Warning;

const LIBRARIES: [&[u8]; 3] = [b"libstdc++.", b"libc++.", b"libc++abi."];

/// An entry of the build's list. Each field is a distance from itself, which needs no relocation.
#[repr(C)]
pub(super) struct Interceptor {
    name: i32,
    stub: i32,
}

fn follow(field: &i32) -> usize {
    (&raw const *field as usize).wrapping_add_signed(*field as isize)
}

impl Interceptor {
    fn name(&self) -> &CStr {
        // SAFETY: the build has put a C string there.
        unsafe { CStr::from_ptr(follow(&self.name) as *const c_char) }
    }
}

/// Binds the calls of the instrumented libraries and of the C++ library, if any module is new. The caller
/// is in the runtime.
pub(super) fn catch_up(interceptors: &[Interceptor]) {
    static LOADS: AtomicU64 = AtomicU64::new(0);
    let loads = modules::loads();
    if LOADS.swap(loads, Ordering::Relaxed) == loads {
        return;
    }
    let is_cxx_library =
        |module: &Loaded<'_>| LIBRARIES.iter().any(|it| module.soname().starts_with(it));
    // Plain code keeps its own `delete`, which must then lead to the runtime's `free`. It does not if the
    // program has replaced either.
    let mut has_own_heap = real::is_in_executable(c"free");
    modules::for_each(|module| {
        let defines =
            |name| (module.symbols()).is_some_and(|it| it.matching(name).next().is_some());
        has_own_heap |= !is_cxx_library(&module) && defines("_ZdlPv");
    });
    let choose = |name: &[u8]| {
        let found = interceptors.binary_search_by(|it| it.name().to_bytes().cmp(name));
        let interceptor = &interceptors[found.ok()?];
        let is_replaced = real::is_in_executable(interceptor.name())
            || has_own_heap && (name.starts_with(b"_Zn") || name.starts_with(b"_Zd"));
        (!is_replaced).then(|| follow(&interceptor.stub))
    };
    let is_wanted = |module: &Loaded<'_>| is_cxx_library(module) || module.calls_hooks();
    with_settled_modules(|| {
        modules::for_each(|module| {
            if is_wanted(&module) && !module.rebind(choose) {
                Warning::LibraryNotBound.raise();
            }
        });
    });
}
