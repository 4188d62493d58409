//! What `printf` and `scanf` have in common: the syntax of a directive, and a variadic twin for each
//! function that takes a `va_list`.

use std::ffi::{c_int, c_long, c_short};

use crate::intercept::table::Character;

/// A [`table!`] whose names come in pairs. The first is variadic, and the second takes the list.
macro_rules! variadic_table {
    ($list:ident, $result:ident; $(
        $($plain:ident / $listed:ident)+ ($($arguments:tt)*) $steps:tt;
    )*) => {$(
        variadic_table!(@each [$($plain $listed)+] ($($arguments)*) $list $result $steps);
    )*};
    (@each [$($plain:ident $listed:ident)+] $arguments:tt $list:ident $result:ident $steps:tt) => {
        $(variadic_table!(@pair $plain $listed $arguments $list $result $steps);)+
    };
    (@pair $plain:ident $listed:ident ($($argument:ident: $type:ty),*) $list:ident $result:ident $steps:tt) => {
        table!(@one $listed ($($argument: $type,)* $list: *mut Arguments,) c_int, $result $steps);

        mod $plain {
            use super::*;

            static REAL: racewarden_sys::real::Real =
                racewarden_sys::real::Real::new(concat!(stringify!($plain), "\0"));

            racewarden_sys::interceptor_stubs!(stringify!($plain), entry, REAL);
            racewarden_sys::variadic_function!(entry, body);

            unsafe extern "C" {
                #[link_name = concat!("__interceptor_", stringify!($plain))]
                safe fn stub();
            }

            unsafe extern "C" fn body($list: *mut Arguments) -> c_int {
                let call = $crate::intercept::Call::new(stub);
                // SAFETY: as in `intercept!`. The named arguments are first in the list.
                unsafe {
                    $(let $argument = (*$list).word() as $type;)*
                    table!(@run call, $listed::real($($argument,)* $list), $result $steps)
                }
            }
        }
    };
}

/// A directive's length modifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Length {
    Char,
    Short,
    None,
    Long,
    /// Also a `long double`.
    LongLong,
}

impl Length {
    pub(super) fn integer_bytes(self) -> usize {
        match self {
            Self::Char => 1,
            Self::Short => size_of::<c_short>(),
            Self::None => size_of::<c_int>(),
            Self::Long | Self::LongLong => size_of::<c_long>(),
        }
    }

    pub(super) fn is_long(self) -> bool {
        matches!(self, Self::Long | Self::LongLong)
    }
}

/// The rest of a format.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a, C>(pub &'a [C]);

impl<'a, C: Character> Cursor<'a, C> {
    /// # Safety
    ///
    /// `format` is null, or has `len` characters.
    pub(super) unsafe fn new(format: *const C, len: usize) -> Self {
        if format.is_null() {
            return Self(&[]);
        }
        // SAFETY: the caller's promise.
        Self(unsafe { std::slice::from_raw_parts(format, len) })
    }

    /// Whatever is not ASCII reads as one character that means nothing.
    pub(super) fn peek(self) -> Option<u8> {
        let character: i32 = (*self.0.first()?).into();
        Some(character.try_into().unwrap_or(u8::MAX))
    }

    pub(super) fn take(&mut self) -> Option<u8> {
        let character = self.peek()?;
        self.0 = &self.0[1..];
        Some(character)
    }

    /// Takes the next character if it is one of `these`.
    pub(super) fn eat<const N: usize>(&mut self, these: &[u8; N]) -> bool {
        let is_next = these.iter().any(|&it| Some(it) == self.peek());
        is_next && self.take().is_some()
    }

    pub(super) fn number(&mut self) -> Option<usize> {
        let mut number = None;
        while let Some(digit @ b'0'..=b'9') = self.peek() {
            let tens = number.unwrap_or(0usize).saturating_mul(10);
            number = Some(tens.saturating_add((digit - b'0').into()));
            self.take();
        }
        number
    }

    /// The index that `n$` gives an argument.
    pub(super) fn position(&mut self) -> Option<usize> {
        let mut ahead = *self;
        let index = ahead.number()?.checked_sub(1)?;
        ahead.eat(b"$").then(|| *self = ahead)?;
        Some(index)
    }

    pub(super) fn length(&mut self) -> Length {
        if self.eat(b"h") {
            [Length::Short, Length::Char][usize::from(self.eat(b"h"))]
        } else if self.eat(b"l") {
            [Length::Long, Length::LongLong][usize::from(self.eat(b"l"))]
        } else if self.eat(b"Lq") {
            Length::LongLong
        } else if self.eat(b"jzZt") {
            Length::Long
        } else {
            Length::None
        }
    }
}
