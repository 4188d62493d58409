//! The addresses of the functions that interceptors stand in for.
//!
//! All are looked up at the start. A later `dlsym` would take the loader's lock, perhaps in a
//! signal handler or while a library's constructor waits for this thread.

use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

/// One entry of a table that the linker gathers.
#[repr(C)]
pub(crate) struct Real {
    /// First, because stubs jump through it. 0 if the C library has no such function.
    address: AtomicUsize,
    name: &'static CStr,
    /// For a symbol with two: before glibc 2.36, `dlsym` gives the older rather than the default.
    version: Option<&'static CStr>,
}

impl Real {
    /// `name` ends in a NUL.
    pub(crate) const fn new(name: &'static str, version: Option<&'static CStr>) -> Self {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else {
            panic!("the name does not end in a NUL");
        };
        let address = AtomicUsize::new(0);
        Self {
            address,
            name,
            version,
        }
    }

    #[inline(always)]
    pub(crate) fn address(&self) -> usize {
        self.address.load(Ordering::Relaxed)
    }

    /// Uses no library function, and nothing that compiles to one: none has an address yet.
    fn look_up(&self) {
        let name = self.name.as_ptr();
        // SAFETY: the name and the version are C strings.
        let address = unsafe {
            match self.version {
                Some(version) => libc::dlvsym(libc::RTLD_NEXT, name, version.as_ptr()),
                None => libc::dlsym(libc::RTLD_NEXT, name),
            }
        };
        self.address.store(address as usize, Ordering::Relaxed);
    }
}

unsafe extern "C" {
    static __start_racewarden_real: u8;
    static __stop_racewarden_real: u8;
}

/// Fills in the table, once. The first call comes before the process has a second thread.
#[inline]
pub(crate) fn look_up_all() {
    static STARTED: AtomicBool = AtomicBool::new(false);
    if !STARTED.load(Ordering::Relaxed) {
        STARTED.store(true, Ordering::Relaxed);
        fill_table();
    }
}

#[cold]
fn fill_table() {
    let start = (&raw const __start_racewarden_real).cast::<Real>();
    let len = (&raw const __stop_racewarden_real as usize - start as usize) / size_of::<Real>();
    // SAFETY: the section holds nothing but `Real`s, and the linker marks its ends.
    let table = unsafe { std::slice::from_raw_parts(start, len) };
    // A lookup that fails allocates its message, and our allocator needs the mem* functions.
    for early in [true, false] {
        for real in table {
            if matches!(real.name.to_bytes(), [b'm', b'e', b'm', ..]) == early {
                real.look_up();
            }
        }
    }
    // SAFETY: no precondition. It forgets the error of a failed lookup.
    unsafe { libc::dlerror() };
}
