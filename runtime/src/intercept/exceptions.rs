//! The C++ libraries count the owners of an exception with atomics that are not instrumented. What each
//! owner did happens before the last one destroys it (C++20 [propagation]).

use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicI32, Ordering};

use racewarden_detect::sync;
use racewarden_sys::os;
use racewarden_sys::real::Real;

use super::Call;

/// The two implementations of exceptions.
#[derive(Clone, Copy)]
enum Library {
    Gnu,
    Llvm,
}

impl Library {
    /// Where the count of the exception at `object` lies, unless that is null. It is the start of libstdc++'s
    /// `__cxa_refcounted_exception`, and the low half of the second word of libc++abi's `__cxa_exception`.
    fn count_of(self, object: usize) -> Option<usize> {
        object.checked_sub(match self {
            Self::Gnu => 128,
            Self::Llvm => 120,
        })
    }
}

/// Takes the address of a `std::exception_ptr`, which is one pointer, or nothing.
pub(super) type Function = unsafe extern "C" fn(*mut usize);

static RELEASE: Real = Real::new("_ZNSt15__exception_ptr13exception_ptr10_M_releaseEv\0");
static CURRENT_EXCEPTION: Real = Real::new("_ZSt17current_exceptionv\0");
static DECREMENT: Real = Real::new("__cxa_decrement_exception_refcount\0");
static END_CATCH: Real = Real::new("__cxa_end_catch\0");

impl Call {
    /// The function of the libraries that the program started with, or else of those that the
    /// caller needs: a C program may load a C++ library that nothing else can see.
    pub(super) fn function(self, real: &Real) -> Function {
        // SAFETY: the caller's module is loaded, and the names are C strings.
        let local = || unsafe {
            let mut module = MaybeUninit::uninit();
            if libc::dladdr(self.site.pc as _, module.as_mut_ptr()) == 0 {
                return None;
            }
            let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD;
            let scope = NonNull::new(libc::dlopen(module.assume_init().dli_fname, flags))?;
            let function = NonNull::new(libc::dlsym(scope.as_ptr(), real.name().as_ptr()));
            libc::dlclose(scope.as_ptr());
            function.map(|function| function.as_ptr() as usize)
        };
        let local = (!real.exists()).then(|| os::keeping_errno(local));
        // SAFETY: it is the address of one of the functions above.
        unsafe { std::mem::transmute(local.flatten().unwrap_or_else(|| real.address())) }
    }

    /// Lowers the count itself unless it is the last owner, so that the last one has seen them all.
    ///
    /// # Safety
    ///
    /// `pointer` is an `exception_ptr` of that library.
    unsafe fn releases(self, library: Library, pointer: &mut usize) {
        let Some(header) = library.count_of(*pointer) else {
            return;
        };
        // SAFETY: the pointer keeps the exception alive.
        let owners = unsafe { AtomicI32::from_ptr(header as *mut i32) };
        if owners.load(Ordering::Acquire) > 1 {
            self.with_thread(|thread, _| sync::release(thread, header));
        }
        let lower = |count: i32| (count > 1).then_some(count - 1);
        if owners
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, lower)
            .is_ok()
        {
            *pointer = 0;
        } else {
            self.with_thread(|thread, _| sync::acquire(thread, header));
            // SAFETY: the caller's promise.
            unsafe {
                match library {
                    Library::Gnu => self.function(&RELEASE)(pointer),
                    Library::Llvm => self.function(&DECREMENT)(*pointer as _),
                }
            }
        }
    }
}

intercept! { call, real;
    fn _ZNSt15__exception_ptr13exception_ptr10_M_releaseEv(pointer: &mut usize) {
        call.releases(Library::Gnu, pointer);
    }

    fn __cxa_decrement_exception_refcount(object: usize) {
        call.releases(Library::Llvm, &mut { object });
    }

    /// A handler is an owner too. One more pointer is held across its end, and given up as above.
    fn __cxa_end_catch() {
        let mut exception = 0;
        // Each has `std::current_exception`, so that cannot say which is in use if both are loaded.
        let library = match (RELEASE.exists(), DECREMENT.exists()) {
            (true, false) => Some(Library::Gnu),
            (false, true) => Some(Library::Llvm),
            _ => None,
        };
        let Some(library) = library.filter(|_| CURRENT_EXCEPTION.exists()) else {
            return call.function(&END_CATCH)(std::ptr::null_mut());
        };
        call.function(&CURRENT_EXCEPTION)(&mut exception);
        if let Some(header) = library.count_of(exception)
            && AtomicI32::from_ptr(header as *mut i32).load(Ordering::Acquire) > 2
        {
            call.with_thread(|thread, _| sync::release(thread, header));
        }
        call.function(&END_CATCH)(std::ptr::null_mut());
        call.releases(library, &mut exception);
    }
}
