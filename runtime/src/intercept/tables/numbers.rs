//! Numbers to and from text, and other arithmetic with results in memory.

use std::ffi::{c_char, c_int, c_long, c_uint, c_ushort};

use libc::wchar_t;
use racewarden_sys::os::keeping_errno;

use crate::intercept::table::{Bytes, Effects, Text};

impl Effects {
    /// Has read a number, and the character that ended it.
    fn parsed<C>(self, text: *const C, end: *const C) {
        if !end.is_null() {
            self.gets(text, (end as usize - text as usize) / size_of::<C>() + 1);
        }
    }

    /// For a function that does not tell where the number ends. `parse` does.
    unsafe fn parses(self, text: Text, parse: impl FnOnce(*mut *mut c_char)) {
        self.locale();
        let mut end = std::ptr::null_mut();
        keeping_errno(|| parse(&mut end));
        self.parsed(text, end);
    }
}

/// Declares functions that take a string, where to note its end, and perhaps a base and a locale.
/// A `long double` is returned on the x87 stack, which the runtime never touches.
macro_rules! parsers {
    ($($character:ty => $output:ty: $($name:ident)+;)*) => {
        intercept! { call, real; $($(
            fn $name(text: *const $character, end: *mut *const $character, a: usize, b: usize) -> $output {
                if !const { matches!(stringify!($name).as_bytes(), [.., b'_', b'l']) } {
                    Effects(call).locale();
                }
                let mut found = std::ptr::null();
                let result = real(text, &mut found, a, b);
                Effects(call).parsed(text, found);
                if !end.is_null() && !found.is_null() {
                    Effects(call).set(end);
                    *end = found;
                }
                result
            }
        )+)*}
    };
}

parsers! {
    c_char => c_long: strtol strtoul strtoll strtoull strtoq strtouq strtoimax strtoumax strtol_l strtoul_l strtoll_l strtoull_l;
    c_char => c_long: __isoc23_strtol __isoc23_strtoul __isoc23_strtoll __isoc23_strtoull __isoc23_strtoimax __isoc23_strtoumax;
    c_char => c_long: __isoc23_strtol_l __isoc23_strtoul_l __isoc23_strtoll_l __isoc23_strtoull_l;
    c_char => f32: strtof strtof_l;
    c_char => f64: strtod strtod_l;
    c_char => (): strtold strtold_l;
    wchar_t => c_long: wcstol wcstoul wcstoll wcstoull wcstoimax wcstoumax;
    wchar_t => c_long: __isoc23_wcstol __isoc23_wcstoul __isoc23_wcstoll __isoc23_wcstoull __isoc23_wcstoimax __isoc23_wcstoumax;
    wchar_t => f32: wcstof;
    wchar_t => f64: wcstod;
    wchar_t => (): wcstold;
}

/// The first words of `struct drand48_data` and `struct random_data`, which every draw uses.
type Generator = *const [usize; 2];

table! { result;
    atoi atol atoll(text: Text) [parses(text, |end| _ = libc::strtol(text, end, 10))];
    atof(text: Text) -> f64 [parses(text, |end| _ = libc::strtod(text, end))];
    gcvt(_value: f64) -> Text [] ok [new_text(result)];
    ecvt_r fcvt_r(_value: f64, _digits: c_int, point: *const c_int, sign: *const c_int, digits: Text) -> c_int
        [] ok [set(point) set(sign) new_text(digits)];
    strfromd(to: Bytes, size: usize, format: Text, _value: f64) -> c_int [locale() text(format)] ok [sets(to, size.min(result as usize + 1))];

    frexp(_value: f64, exponent: *const c_int) -> f64 [set(exponent)];
    frexpf(_value: f32, exponent: *const c_int) -> f32 [set(exponent)];
    modf(_value: f64, whole: *const f64) -> f64 [set(whole)];
    modff(_value: f32, whole: *const f32) -> f32 [set(whole)];

    rand_r(seed: *const c_uint) [set(seed)];
    random_r(generator: Generator, value: *const i32) [set(generator) set(value)];
    drand48_r lrand48_r mrand48_r(generator: Generator, value: *const u64) [sets(generator.cast::<c_ushort>(), 3) set(value)];
    nrand48 jrand48(seed: *const [c_ushort; 3]) [set(seed)];
    erand48(seed: *const [c_ushort; 3]) -> f64 [set(seed)];
}
