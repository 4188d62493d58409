//! The `printf` family. It reads the format and its strings, and writes for `%n`.

use std::ffi::{c_char, c_int};

use libc::wchar_t;
use racewarden_sys::arch::arguments::Arguments;

use super::formats::{Cursor, Length};
use super::stdio::{Stream, stdout};
use crate::intercept::table::{Bytes, Character, Effects, Text, Wide, amount};

/// How an argument is passed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Word,
    Double,
    LongDouble,
}

/// Its arguments are given by their indices.
struct Directive {
    width: Option<usize>,
    precision: Option<usize>,
    fixed_precision: Option<usize>,
    value: Option<(usize, Class)>,
    length: Length,
    conversion: u8,
}

impl Directive {
    fn arguments(&self) -> impl Iterator<Item = (usize, Class)> + use<> {
        let stars = self.width.into_iter().chain(self.precision);
        stars.map(|index| (index, Class::Word)).chain(self.value)
    }
}

/// They end at one that is not known, since a program can register its own with any arguments.
fn directives<C: Character>(mut format: Cursor<'_, C>) -> impl Iterator<Item = Directive> {
    let mut indices = 0..;
    std::iter::from_fn(move || {
        while format.take()? != b'%' {}
        let position = format.position();
        while format.eat(b"-+ #0'I") {}
        let mut star = |format: &mut Cursor<'_, C>| {
            format
                .eat(b"*")
                .then(|| format.position().or_else(|| indices.next()))?
        };
        let width = star(&mut format);
        format.number();
        let (mut precision, mut fixed_precision) = (None, None);
        if format.eat(b".") {
            precision = star(&mut format);
            fixed_precision = Some(format.number().unwrap_or(0));
        }
        let (length, conversion) = (format.length(), format.take()?);
        let class = match conversion {
            b'%' | b'm' => None,
            b'a' | b'A' | b'e'..=b'g' | b'E'..=b'G' if length == Length::LongLong => {
                Some(Class::LongDouble)
            }
            b'a' | b'A' | b'e'..=b'g' | b'E'..=b'G' => Some(Class::Double),
            b'b'..=b'd' | b'B' | b'C' | b'i' | b'n'..=b'p' | b's' | b'S' | b'u' | b'x' | b'X' => {
                Some(Class::Word)
            }
            _ => return None,
        };
        Some(Directive {
            width,
            precision,
            fixed_precision,
            value: class.and_then(|class| Some((position.or_else(|| indices.next())?, class))),
            length,
            conversion,
        })
    })
}

/// Reads a format's arguments in any order, and quickly in their own.
struct Reader<'a, C> {
    format: Cursor<'a, C>,
    first: Arguments,
    rest: Arguments,
    next: usize,
}

impl<C: Character> Reader<'_, C> {
    /// A floating-point argument reads as 0. `None` if the class of an earlier one is not known.
    ///
    /// # Safety
    ///
    /// The arguments are those that the format calls for.
    unsafe fn read(&mut self, (index, class): (usize, Class)) -> Option<usize> {
        if index < self.next {
            (self.rest, self.next) = (self.first, 0);
        }
        while self.next < index {
            let mut all = directives(self.format).flat_map(|directive| directive.arguments());
            let skipped = all.find(|&(index, _)| index == self.next)?;
            // SAFETY: the caller's promise.
            unsafe { self.read(skipped) };
        }
        self.next += 1;
        match class {
            // SAFETY: the caller's promise.
            Class::Word => return Some(unsafe { self.rest.word() }),
            Class::Double => self.rest.skip_double(),
            Class::LongDouble => self.rest.skip_long_double(),
        }
        Some(0)
    }
}

unsafe extern "C" {
    safe fn __ctype_get_mb_cur_max() -> usize;
}

impl Effects {
    #[inline(never)]
    unsafe fn formats<C: Character>(self, format: *const C, list: *const Arguments) -> Option<()> {
        self.locale();
        // SAFETY: see `Effects`.
        unsafe {
            let format = Cursor::new(format, self.text(format));
            let mut reader = Reader {
                format,
                first: *list,
                rest: *list,
                next: 0,
            };
            for directive in directives(format) {
                let mut limit = directive.fixed_precision.unwrap_or(usize::MAX);
                let mut value = 0;
                for argument in directive.arguments() {
                    value = reader.read(argument)?;
                    if directive.precision == Some(argument.0) {
                        limit = (value as c_int).try_into().unwrap_or(usize::MAX);
                    }
                }
                match (directive.conversion, directive.length.is_long()) {
                    (b's', false) => _ = self.text_up_to(value as *const c_char, limit),
                    (b's' | b'S', _) => {
                        // In a narrow format the precision counts bytes, so this many are surely read.
                        let widest = if size_of::<C>() == 1 {
                            __ctype_get_mb_cur_max()
                        } else {
                            1
                        };
                        self.text_up_to(value as *const wchar_t, limit / widest.max(1));
                    }
                    (b'n', _) => self.sets(value as Bytes, directive.length.integer_bytes()),
                    _ => {}
                }
            }
        }
        Some(())
    }

    /// Has written `len` characters and a NUL, as far as there was room.
    fn printed<C>(self, to: *const C, len: c_int, room: usize) {
        self.sets(to, room.min(amount(len) + 1));
    }
}

/// How much a call prints shows only afterwards. It is taken to be no more than this.
const LIKELY_BYTES: usize = 512;

variadic_table! { list, result;
    printf / vprintf(format: Text) { [formats(format, list) outputs(stdout, LIKELY_BYTES)] };
    __printf_chk / __vprintf_chk(level: c_int, format: Text) { [formats(format, list) outputs(stdout, LIKELY_BYTES)] };
    fprintf / vfprintf(stream: Stream, format: Text) { [formats(format, list) outputs(stream, LIKELY_BYTES)] };
    __fprintf_chk / __vfprintf_chk(stream: Stream, level: c_int, format: Text) { [formats(format, list) outputs(stream, LIKELY_BYTES)] };
    dprintf / vdprintf(to: c_int, format: Text) { [formats(format, list) sends(to)] };
    __dprintf_chk / __vdprintf_chk(to: c_int, level: c_int, format: Text) { [formats(format, list) sends(to)] };
    syslog / vsyslog(priority: c_int, format: Text) { [formats(format, list)] };
    __syslog_chk / __vsyslog_chk(priority: c_int, level: c_int, format: Text) { [formats(format, list)] };

    sprintf / vsprintf(to: Text, format: Text) { [formats(format, list)] ok [printed(to, result, usize::MAX)] };
    __sprintf_chk / __vsprintf_chk(to: Text, level: c_int, room: usize, format: Text) { [formats(format, list)] ok [printed(to, result, room)] };
    snprintf / vsnprintf(to: Text, size: usize, format: Text) { [formats(format, list)] ok [printed(to, result, size)] };
    __snprintf_chk / __vsnprintf_chk(to: Text, size: usize, level: c_int, room: usize, format: Text)
        { [formats(format, list)] ok [printed(to, result, size)] };
    asprintf / vasprintf(to: *const Text, format: Text) { [formats(format, list)] ok [set(to) printed(*to, result, usize::MAX)] };
    __asprintf_chk / __vasprintf_chk(to: *const Text, level: c_int, format: Text)
        { [formats(format, list)] ok [set(to) printed(*to, result, usize::MAX)] };

    wprintf / vwprintf(format: Wide) { [formats(format, list) flushes(stdout)] };
    __wprintf_chk / __vwprintf_chk(level: c_int, format: Wide) { [formats(format, list) flushes(stdout)] };
    fwprintf / vfwprintf(stream: Stream, format: Wide) { [formats(format, list) flushes(stream)] };
    __fwprintf_chk / __vfwprintf_chk(stream: Stream, level: c_int, format: Wide) { [formats(format, list) flushes(stream)] };
    swprintf / vswprintf(to: Wide, size: usize, format: Wide) { [formats(format, list)] ok [printed(to, result, size)] };
    __swprintf_chk / __vswprintf_chk(to: Wide, size: usize, level: c_int, room: usize, format: Wide)
        { [formats(format, list)] ok [printed(to, result, size)] };
}
