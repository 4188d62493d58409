//! Interceptors that only say what a function does, in a line each.
//!
//! ```text
//! names(arguments) -> Result [before] in wrapper ok [after] if condition => [after] then [after];
//! ```
//!
//! The brackets hold calls of [`Effects`], and `effect(..) -> name` keeps an answer for later. All
//! but the first pair are optional. `ok` is for a result that is not negative or null, and `then`
//! for any. Arguments after the last that matters are left out, if they are integers or pointers
//! and the function has no more than six, so one line serves a function and its `_chk` form. So is
//! a result of that class that does not matter.

use std::ffi::{c_char, c_int};

use libc::wchar_t;
use racewarden_detect::ignore::{self, Ignored};
use racewarden_services::entry;
use racewarden_services::state::Thread;
use racewarden_sys::arch::frames::on_unwind;

use super::Call;

macro_rules! table {
    ($result:ident; $(
        $($name:ident)+ ($($arguments:tt)*) $(-> $output:ty)? [$($before:tt)*]
        $(in $wrapper:ident)? $(ok $ok:tt)? $(if $condition:expr => $after:tt)* $(then $then:tt)?;
    )*) => {$(
        table!(@pad [$($name)+] [] [$($arguments)*] [a b c d e f] [$($output,)? usize] $result {
            [$($before)*] $(in $wrapper)? $(ok $ok)? $(if $condition => $after)* $(then $then)?
        });
    )*};
    (@pad $names:tt [$($done:tt)*] [$argument:ident: $type:ty $(, $($rest:tt)*)?]
        [$($taken:ident $($spare:ident)*)?] $($tail:tt)*
    ) => {
        table!(@pad $names [$($done)* $argument: $type,] [$($($rest)*)?] [$($($spare)*)?] $($tail)*);
    };
    (@pad $names:tt [$($done:tt)*] [] [$($spare:ident)*] [$output:ty $(, $default:ty)?] $($tail:tt)*) => {
        table!(@each $names ($($done)* $($spare: usize,)*) $output, $($tail)*);
    };
    (@each [$($name:ident)+] $arguments:tt $output:ty, $result:ident $steps:tt) => {
        $(table!(@one $name $arguments $output, $result $steps);)+
    };
    (@one $name:ident ($($argument:ident: $type:ty,)*) $output:ty, $result:ident $steps:tt) => {
        intercept! { call, real;
            fn $name($($argument: $type),*) -> $output {
                table!(@run call, real($($argument),*), $result $steps)
            }
        }
    };
    (@run $call:ident, $real:expr, $result:ident {
        $before:tt $(in $wrapper:ident)? $(ok $ok:tt)? $(if $condition:expr => $after:tt)* $(then $then:tt)?
    }) => {{
        let effects = $crate::intercept::table::Effects($call);
        table!(@effects effects $before);
        let run = || $real;
        $(let run = || effects.$wrapper(run);)?
        let $result = run();
        $(if $crate::intercept::table::Outcome::is_success($result) {
            table!(@effects effects $ok);
        })?
        $(if $condition {
            table!(@effects effects $after);
        })*
        $(table!(@effects effects $then);)?
        $result
    }};
    (@effects $effects:ident [$($effect:ident($($argument:expr),*) $(-> $answer:ident)?)*]) => {
        $($(let $answer =)? $effects.$effect($($argument),*);)*
    };
}

pub(super) type Text = *const c_char;
pub(super) type Wide = *const wchar_t;
pub(super) type Bytes = *const u8;

/// A function's result.
pub(super) trait Outcome: Copy {
    fn is_success(self) -> bool;
}

impl Outcome for c_int {
    fn is_success(self) -> bool {
        self >= 0
    }
}

impl Outcome for isize {
    fn is_success(self) -> bool {
        self >= 0
    }
}

impl<T> Outcome for *const T {
    fn is_success(self) -> bool {
        !self.is_null()
    }
}

/// What a string is made of.
pub(super) trait Character: Copy + Into<i32> {
    /// # Safety
    ///
    /// The string ends in a NUL, or has at least `limit` characters.
    unsafe fn count(string: *const Self, limit: usize) -> usize;
}

impl Character for c_char {
    unsafe fn count(string: Text, limit: usize) -> usize {
        // SAFETY: the caller's promise.
        unsafe { libc::strnlen(string, limit) }
    }
}

impl Character for wchar_t {
    unsafe fn count(string: Wide, limit: usize) -> usize {
        unsafe extern "C" {
            fn wcsnlen(string: Wide, limit: usize) -> usize;
        }
        // SAFETY: the caller's promise. Some versions of glibc turn the limit into bytes unchecked.
        unsafe { wcsnlen(string, limit.min(usize::MAX >> 8)) }
    }
}

/// A count of any integer type. A negative one is 0.
pub(super) fn amount(count: impl TryInto<usize>) -> usize {
    count.try_into().unwrap_or(0)
}

/// What a call does. A null pointer is never accessed.
///
/// The methods that are `unsafe` follow their pointers, which must be null or as the intercepted
/// function takes or gives them.
#[derive(Clone, Copy)]
pub(super) struct Effects(pub Call);

impl Effects {
    #[inline(never)]
    fn access(self, address: usize, size: usize, is_write: bool) {
        if address != 0 && size != 0 {
            let access = if is_write {
                racewarden_detect::access::write
            } else {
                racewarden_detect::access::read
            };
            self.0
                .with_thread(|thread, site| access(thread, site, address, size));
        }
    }

    /// Reads `count` values.
    pub(super) fn gets<T>(self, values: *const T, count: impl TryInto<usize>) {
        let size = amount(count).saturating_mul(size_of::<T>());
        self.access(values as usize, size, false);
    }

    /// Writes `count` values.
    pub(super) fn sets<T>(self, values: *const T, count: impl TryInto<usize>) {
        let size = amount(count).saturating_mul(size_of::<T>());
        self.access(values as usize, size, true);
    }

    pub(super) fn get<T>(self, value: *const T) {
        self.gets(value, 1);
    }

    pub(super) fn set<T>(self, value: *const T) {
        self.sets(value, 1);
    }

    /// Reads a value, and gives it.
    pub(super) unsafe fn value<T: Copy + Default>(self, value: *const T) -> T {
        self.get(value);
        // SAFETY: see above.
        unsafe { value.as_ref() }.copied().unwrap_or_default()
    }

    #[inline(never)]
    unsafe fn string<C: Character>(self, string: *const C, limit: usize, is_write: bool) -> usize {
        if string.is_null() {
            return 0;
        }
        // SAFETY: see above.
        let len = unsafe { C::count(string, limit) };
        self.access(
            string as usize,
            limit.min(len + 1) * size_of::<C>(),
            is_write,
        );
        len
    }

    /// Reads a string with its NUL, and gives its length.
    pub(super) unsafe fn text<C: Character>(self, string: *const C) -> usize {
        // SAFETY: see above.
        unsafe { self.string(string, usize::MAX, false) }
    }

    /// The same, but no more than `limit` characters.
    pub(super) unsafe fn text_up_to<C: Character>(self, string: *const C, limit: usize) -> usize {
        // SAFETY: see above.
        unsafe { self.string(string, limit, false) }
    }

    /// Has written a string with its NUL.
    pub(super) unsafe fn new_text<C: Character>(self, string: *const C) {
        // SAFETY: see above.
        unsafe { self.string(string, usize::MAX, true) };
    }

    /// The same, but no more than `limit` characters.
    pub(super) unsafe fn new_text_up_to<C: Character>(
        self,
        string: *const C,
        limit: impl TryInto<usize>,
    ) {
        // SAFETY: see above.
        unsafe { self.string(string, amount(limit), true) };
    }

    /// Runs a function that calls glibc's plug-ins, for name services or character sets. They come
    /// back to our interceptors, while locks that we cannot see keep their memory in order.
    pub(super) fn plugins<R: Copy>(self, call: impl Fn() -> R) -> R {
        let entered = self
            .0
            .with_thread(|thread, site| ignore::begin(thread, site, Ignored::Accesses));
        let leave = || {
            let lower = |thread: &mut Thread| ignore::end(thread, Ignored::Accesses);
            entered.and_then(|()| entry::try_with(lower));
        };
        let mut result = None;
        on_unwind(leave, || {
            result = Some(call());
            0
        });
        leave();
        result.expect("the call has returned")
    }
}
