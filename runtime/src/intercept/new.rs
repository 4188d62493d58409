//! `operator new` and `operator delete`. The library's would reach `malloc` too, but would hide
//! the program's line.
//!
//! A program may replace only the basic forms, and the others then call those (C++20
//! [new.delete]). So ours allocate only if the form that they stand on is ours.

use std::ffi::{CStr, c_void};
use std::ptr::null_mut;

use racewarden_services::sink;
use racewarden_store::blocks::ALIGN;

use super::Call;
use super::malloc::Pointer;

type NoThrow = *const c_void;

/// Whether the program's calls of a function reach the runtime.
macro_rules! is_ours {
    ($($name:ident),+) => {
        $(racewarden_sys::arch::stubs::is_public_stub($name::public as *const ()))&&+
    };
}

/// A function of the C++ library, looked up now as it may have been loaded late.
fn library_function(name: &CStr) -> Option<extern "C" fn() -> usize> {
    // SAFETY: the callers name functions that take nothing, and null becomes `None`.
    unsafe { std::mem::transmute(libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr())) }
}

impl Call {
    #[inline(always)]
    fn news(self, size: usize, align: usize) -> Pointer {
        loop {
            match self.allocate(size, align) {
                Some(block) => return block.address as Pointer,
                None => out_of_memory(),
            }
        }
    }

    /// Gives null where the library's own form has to run a new-handler and catch what it throws.
    fn tries_new(self, size: usize, align: usize) -> Pointer {
        self.allocate(size, align)
            .map_or(null_mut(), |block| block.address as Pointer)
    }
}

/// Runs the new-handler, or throws `std::bad_alloc`.
#[cold]
fn out_of_memory() {
    let [get_handler, throw] = [
        racewarden_sys::weak_function!("_ZSt15get_new_handlerv")
            .or_else(|| library_function(c"_ZSt15get_new_handlerv")),
        racewarden_sys::weak_function!("_ZSt17__throw_bad_allocv")
            .or_else(|| library_function(c"_ZSt17__throw_bad_allocv")),
    ];
    // SAFETY: `std::get_new_handler` gives null or a function that takes nothing.
    let handler: Option<extern "C" fn() -> usize> =
        unsafe { std::mem::transmute(get_handler.map_or(0, |get| get())) };
    match handler.or(throw) {
        Some(action) => _ = action(),
        None => sink::fatal("operator new failed, and the C++ library cannot throw"),
    }
}

/// Declares the four forms of `new`, with or without an alignment.
macro_rules! new_forms {
    ($basic:ident, $array:ident, $basic_nothrow:ident, $array_nothrow:ident; $($align:ident)?) => {
        intercept! { call, real;
            fn $basic(size: usize $(, $align: usize)?) -> Pointer {
                call.news(size, ALIGN $(.max($align))?)
            }

            fn $array(size: usize $(, $align: usize)?) -> Pointer {
                if is_ours!($basic) { call.news(size, ALIGN $(.max($align))?) } else { $basic::public(size $(, $align)?) }
            }

            fn $basic_nothrow(size: usize $(, $align: usize)?, tag: NoThrow) -> Pointer {
                new_forms!(@nothrow call, real(size $(, $align)?, tag), $basic::public(size $(, $align)?),
                    is_ours!($basic), size, ALIGN $(.max($align))?)
            }

            fn $array_nothrow(size: usize $(, $align: usize)?, tag: NoThrow) -> Pointer {
                new_forms!(@nothrow call, real(size $(, $align)?, tag), $array::public(size $(, $align)?),
                    is_ours!($basic, $array), size, ALIGN $(.max($align))?)
            }
        }
    };
    (@nothrow $call:ident, $real:expr, $throwing:expr, $ours:expr, $size:ident, $align:expr) => {{
        let block = if $ours { $call.tries_new($size, $align) } else { null_mut() };
        match (block.is_null(), has_real()) {
            (true, true) => $real,
            (true, false) if !$ours => $throwing,
            _ => block,
        }
    }};
}

new_forms!(_Znwm, _Znam, _ZnwmRKSt9nothrow_t, _ZnamRKSt9nothrow_t;);
new_forms!(
    _ZnwmSt11align_val_t, _ZnamSt11align_val_t,
    _ZnwmSt11align_val_tRKSt9nothrow_t, _ZnamSt11align_val_tRKSt9nothrow_t; align
);

/// Declares forms of `delete`: each with its further arguments, the call that it passes on to, and
/// all the forms below it.
macro_rules! delete_forms {
    ($($name:ident($($argument:ident),*) => $next:ident($($passed:ident)?) $(, $below:ident)?;)*) => {
        intercept! { call, real; $(
            fn $name(block: Pointer $(, $argument: usize)*) {
                if is_ours!($next $(, $below)?) { call.frees(block) } else { $next::public(block $(, $passed)?) }
            }
        )*}
    };
}

intercept! { call, real;
    fn _ZdlPv(block: Pointer) {
        call.frees(block);
    }

    fn _ZdlPvSt11align_val_t(block: Pointer, align: usize) {
        call.frees(block);
    }
}

delete_forms! {
    _ZdlPvm(size) => _ZdlPv();
    _ZdlPvRKSt9nothrow_t(tag) => _ZdlPv();
    _ZdaPv() => _ZdlPv();
    _ZdaPvm(size) => _ZdaPv(), _ZdlPv;
    _ZdaPvRKSt9nothrow_t(tag) => _ZdaPv(), _ZdlPv;
    _ZdlPvmSt11align_val_t(size, align) => _ZdlPvSt11align_val_t(align);
    _ZdlPvSt11align_val_tRKSt9nothrow_t(align, tag) => _ZdlPvSt11align_val_t(align);
    _ZdaPvSt11align_val_t(align) => _ZdlPvSt11align_val_t(align);
    _ZdaPvmSt11align_val_t(size, align) => _ZdaPvSt11align_val_t(align), _ZdlPvSt11align_val_t;
    _ZdaPvSt11align_val_tRKSt9nothrow_t(align, tag) => _ZdaPvSt11align_val_t(align), _ZdlPvSt11align_val_t;
}
