//! The C++ libraries count the owners of an exception with atomics that are not instrumented. What each
//! owner did happens before the last one destroys it (C++20 [propagation]).

use std::mem::MaybeUninit;
use std::ptr::NonNull;

use racewarden_sys::os;
use racewarden_sys::real::Real;

use super::Call;
use super::counts::{Count, release};

/// The two implementations of exceptions.
#[derive(Clone, Copy)]
pub(super) enum Library {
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
    /// The functions of the libraries that the program started with, if those have the first. Otherwise
    /// they are of the libraries that the caller needs: a C program may load a C++ library that nothing
    /// else can see.
    fn functions<const N: usize>(self, reals: [&Real; N]) -> [Option<Function>; N] {
        // SAFETY: the caller's module is loaded, and the names are C strings.
        let local = || unsafe {
            let mut module = MaybeUninit::uninit();
            if libc::dladdr(self.site.pc as _, module.as_mut_ptr()) == 0 {
                return None;
            }
            let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD;
            let scope = NonNull::new(libc::dlopen(module.assume_init().dli_fname, flags))?;
            let found = reals.map(|it| libc::dlsym(scope.as_ptr(), it.name().as_ptr()) as usize);
            libc::dlclose(scope.as_ptr());
            Some(found)
        };
        let addresses = match reals[0].exists() {
            true => reals.map(|real| if real.exists() { real.address() } else { 0 }),
            false => os::keeping_errno(local).unwrap_or([0; N]),
        };
        // SAFETY: each is null, or the address of one of the functions above.
        addresses.map(|address| unsafe { std::mem::transmute::<usize, Option<Function>>(address) })
    }

    /// One such function, which must exist.
    pub(super) fn function(self, real: &Real) -> Function {
        // SAFETY: it is the address of one of the functions above.
        let anywhere = || unsafe { std::mem::transmute::<usize, Function>(real.address()) };
        self.functions([real])[0].unwrap_or_else(anywhere)
    }

    /// Gives up the last `pointer` to an exception.
    ///
    /// # Safety
    ///
    /// It is an `exception_ptr` of that library.
    unsafe fn destroys(self, library: Library, pointer: &mut usize) {
        // SAFETY: the caller's promise.
        unsafe {
            match library {
                Library::Gnu => self.function(&RELEASE)(pointer),
                Library::Llvm => self.function(&DECREMENT)(*pointer as _),
            }
        }
    }
}

/// Lowers the count itself unless it is the last owner, so that the last one has seen them all.
///
/// # Safety
///
/// `pointer` is an `exception_ptr` of that library.
pub(super) unsafe fn releases(
    library: Library,
    pointer: &mut usize,
    destroy: impl FnOnce(&mut usize),
) {
    let header = library.count_of(*pointer);
    // SAFETY: the pointer keeps the exception alive.
    match header.map(|it| unsafe { Count::at(it, 1) }) {
        Some(owners) if owners.is_last_to_leave() => destroy(pointer),
        _ => *pointer = 0,
    }
}

/// A handler is an owner too. One more pointer is held across its `end`, and given up as any other.
///
/// # Safety
///
/// `current` is that library's `std::current_exception`.
pub(super) unsafe fn ends_catch(
    library: Library,
    current: Function,
    end: impl FnOnce(),
    destroy: impl FnOnce(&mut usize),
) {
    let mut exception = 0;
    // SAFETY: the caller's promise. The pointer keeps the exception alive.
    unsafe {
        current(&mut exception);
        let owners = library.count_of(exception).map(|it| Count::at(it, 1));
        owners
            .filter(|it| it.others() > 1)
            .inspect(|it| release(it.key()));
        end();
        releases(library, &mut exception, destroy);
    }
}

intercept! { call, real;
    fn _ZNSt15__exception_ptr13exception_ptr10_M_releaseEv(pointer: &mut usize) {
        releases(Library::Gnu, pointer, |it| call.destroys(Library::Gnu, it));
    }

    fn __cxa_decrement_exception_refcount(object: usize) {
        releases(Library::Llvm, &mut { object }, |it| call.destroys(Library::Llvm, it));
    }

    fn __cxa_end_catch() {
        // Each has `std::current_exception`, so that cannot say which is in use if both are loaded.
        let (library, end, current) = match call.functions([&END_CATCH, &CURRENT_EXCEPTION, &RELEASE, &DECREMENT]) {
            [Some(end), Some(current), Some(_), None] => (Library::Gnu, end, current),
            [Some(end), Some(current), None, Some(_)] => (Library::Llvm, end, current),
            _ => return call.function(&END_CATCH)(std::ptr::null_mut()),
        };
        ends_catch(library, current, || end(std::ptr::null_mut()), |it| call.destroys(library, it));
    }
}
