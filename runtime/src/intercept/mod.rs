//! The library functions that the runtime stands in for.

use racewarden_detect::{access, sync};
use racewarden_services::state::Thread;
use racewarden_services::{callers, entry};
use racewarden_store::stacks::Site;

/// Defines interceptors. In each body, `real` is the library's function, and the name given first
/// is the [`Call`].
///
/// A body runs as an `unsafe` block. That is sound because it does with its arguments only what the
/// function's own contract lets the real one do.
macro_rules! intercept {
    ($call:ident, $real:ident; $(
        $(#[doc = $doc:literal])*
        fn $name:ident($($argument:ident: $type:ty),* $(,)?) $(-> $output:ty)? $body:block
    )*) => {$(
        $(#[doc = $doc])*
        #[allow(non_snake_case)]
        pub(crate) mod $name {
            #[allow(unused_imports)]
            use super::*;

            static REAL: racewarden_sys::real::Real =
                racewarden_sys::real::Real::new(concat!(stringify!($name), "\0"));

            racewarden_sys::interceptor_stubs!(stringify!($name), body, REAL);

            #[allow(dead_code, clashing_extern_declarations)]
            unsafe extern "C" {
                #[link_name = concat!("__interceptor_", stringify!($name))]
                safe fn stub();
                /// What the program's own calls reach: the interceptor, unless it has replaced it.
                #[link_name = concat!("__racewarden_public_", stringify!($name))]
                pub(crate) fn public($($argument: $type),*) $(-> $output)?;
            }

            /// Whether any library has the function.
            #[allow(dead_code)]
            fn has_real() -> bool {
                REAL.exists()
            }

            /// The library's function.
            #[inline(always)]
            #[allow(clippy::too_many_arguments)]
            pub(super) unsafe fn real($($argument: $type),*) $(-> $output)? {
                // SAFETY: the address is that of the function with this name and signature, and the
                // caller keeps its contract.
                unsafe {
                    let real: unsafe extern "C" fn($($type),*) $(-> $output)? =
                        std::mem::transmute(REAL.address());
                    real($($argument),*)
                }
            }

            #[allow(unused_variables, unused_unsafe, clippy::undocumented_unsafe_blocks)]
            pub(super) unsafe extern "C" fn body($($argument: $type),*) $(-> $output)? {
                let $call = $crate::intercept::Call::new(stub);
                let $real = |$($argument: $type),*| unsafe { self::real($($argument),*) };
                unsafe { $body }
            }
        }
    )*};
}

/// Defines interceptors that only come before the real function, which then takes their place on
/// the stack. That suits one that returns twice, is variadic or looks at its return address.
///
/// A body may change the integer arguments, or return the address of another function to go on to.
/// It runs as an `unsafe` block, which is sound as in [`intercept!`].
macro_rules! intercept_before {
    ($call:ident, $arguments:ident; $(fn $($name:ident),+ $body:block)*) => {$($(
        #[allow(non_snake_case)]
        mod $name {
            #[allow(unused_imports)]
            use super::*;

            static REAL: racewarden_sys::real::Real =
                racewarden_sys::real::Real::new(concat!(stringify!($name), "\0"));

            racewarden_sys::interceptor_stubs!(stringify!($name), body, REAL);
            racewarden_sys::detour_function!(body, prelude);

            unsafe extern "C" {
                #[link_name = concat!("__interceptor_", stringify!($name))]
                safe fn stub();
            }

            #[allow(unused, clippy::undocumented_unsafe_blocks)]
            unsafe extern "C" fn prelude($arguments: &mut racewarden_sys::arch::contexts::Registers) -> usize {
                let $call = $crate::intercept::Call::new(stub);
                unsafe { $body }
                REAL.address()
            }
        }
    )+)*};
}

#[macro_use]
mod table;

mod aio;
pub(crate) mod asleep;
mod atomic_wait;
mod boost_locks;
mod callbacks;
mod children;
mod condition;
mod counts;
pub(crate) mod cxx;
mod exceptions;
mod exit;
mod futex;
mod io;
mod jumps;
mod loader;
mod locks;
mod malloc;
mod memory;
mod mmap;
mod new;
mod once;
mod opening;
mod polling;
mod random;
mod semaphore_sets;
mod settings;
mod signalling;
mod signals;
mod sockets;
mod string;
mod system_calls;
mod tables;
mod threads;
mod time;

/// A call of an interceptor.
#[derive(Clone, Copy)]
pub(crate) struct Call {
    pub site: Site,
}

impl Call {
    #[inline(always)]
    pub(crate) fn new(stub: extern "C" fn()) -> Self {
        Self {
            site: Site::new(
                racewarden_sys::arch::tls::caller::get(),
                racewarden_store::stacks::InterceptorId::of_stub(stub),
            ),
        }
    }

    /// Runs `task` in the runtime, to say what the call does.
    #[inline(always)]
    pub(crate) fn with_thread<R>(self, task: impl FnOnce(&mut Thread, Site) -> R) -> Option<R> {
        entry::with(|thread| task(thread, callers::classify(self.site)))
    }

    #[inline(always)]
    pub(crate) fn reads<T>(self, address: *const T, size: usize) {
        self.with_thread(|thread, site| access::read(thread, site, address as usize, size));
    }

    #[inline(always)]
    pub(crate) fn writes<T>(self, address: *const T, size: usize) {
        self.with_thread(|thread, site| access::write(thread, site, address as usize, size));
    }

    /// See [`sync::uses`].
    #[inline(always)]
    fn uses<T>(self, object: *const T) {
        self.with_thread(|thread, site| sync::uses(thread, site, object as usize));
    }

    /// Passes on the status of a call that initialises or destroys `object`.
    fn reset<T>(self, object: *const T, status: std::ffi::c_int) -> std::ffi::c_int {
        if status == 0 {
            self.with_thread(|thread, site| sync::resets(thread, site, object as usize));
        }
        status
    }
}
