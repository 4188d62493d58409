//! The `scanf` family. It writes through the arguments of the directives that matched.

use std::ffi::{c_char, c_int};

use libc::wchar_t;
use racewarden_sys::arch::arguments::Arguments;

use super::formats::{Cursor, Length};
use super::stdio::{Stream, stdin};
use crate::intercept::table::{Bytes, Character, Effects, Text, Wide, amount};

/// What `%as` means.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Dialect {
    /// A string to allocate, as `%ms` does.
    Gnu,
    /// A number, and then an `s`.
    Standard,
}

struct Directive {
    /// Text before it had to match.
    follows_text: bool,
    position: Option<usize>,
    is_discarded: bool,
    width: Option<usize>,
    allocates: bool,
    length: Length,
    conversion: u8,
}

fn directives<C: Character>(
    mut format: Cursor<'_, C>,
    dialect: Dialect,
) -> impl Iterator<Item = Directive> {
    std::iter::from_fn(move || {
        let mut follows_text = false;
        loop {
            match format.take()? {
                b'%' if !format.eat(b"%") => break,
                character => follows_text |= !character.is_ascii_whitespace(),
            }
        }
        let position = format.position();
        let mut is_discarded = false;
        while let Some(flag @ (b'*' | b'\'' | b'I')) = format.peek() {
            is_discarded |= flag == b'*';
            format.take();
        }
        let width = format.number().filter(|&width| width != 0);
        let mut ahead = format;
        let is_old_style = dialect == Dialect::Gnu && ahead.eat(b"a") && ahead.eat(b"sS[");
        let allocates = format.eat(b"m") || (is_old_style && format.eat(b"a"));
        let (length, conversion) = (format.length(), format.take()?);
        if conversion == b'[' {
            format.eat(b"^");
            format.eat(b"]");
            while format.take()? != b']' {}
        }
        Some(Directive {
            follows_text,
            position,
            is_discarded,
            width,
            allocates,
            length,
            conversion,
        })
    })
}

impl Effects {
    /// Reads the format, and keeps the list, which the call uses up.
    unsafe fn scans<'a, C: Character>(
        self,
        format: *const C,
        list: *const Arguments,
    ) -> (Cursor<'a, C>, Arguments) {
        self.locale();
        // SAFETY: see `Effects`.
        unsafe { (Cursor::new(format, self.text(format)), *list) }
    }

    /// The call has assigned `count` values. It does not count those of `%n`.
    #[inline(never)]
    unsafe fn scanned<C: Character>(
        self,
        (format, first): (Cursor<'_, C>, Arguments),
        dialect: Dialect,
        count: c_int,
    ) {
        let (mut left, mut rest) = (amount(count), first);
        for directive in directives(format, dialect) {
            let is_count = directive.conversion == b'n';
            if left == 0 && (directive.follows_text || !is_count) {
                return;
            }
            if directive.is_discarded {
                continue;
            }
            if let Some(position) = directive.position {
                rest = first;
                // SAFETY: see `Effects`. All the arguments are pointers.
                (0..position).for_each(|_| _ = unsafe { rest.word() });
            }
            // SAFETY: see `Effects`.
            unsafe { self.assigned(&directive, rest.word() as Bytes) };
            left -= usize::from(!is_count);
        }
    }

    unsafe fn assigned(self, directive: &Directive, mut place: Bytes) {
        let Directive { length, width, .. } = *directive;
        // SAFETY: see `Effects`.
        unsafe {
            if directive.allocates {
                self.set(place.cast::<Bytes>());
                place = *place.cast();
            }
            match (directive.conversion, length.is_long()) {
                (b's' | b'[', false) => self.new_text(place.cast::<c_char>()),
                (b's' | b'[' | b'S', _) => self.new_text(place.cast::<wchar_t>()),
                (b'c', false) => self.sets(place, width.unwrap_or(1)),
                (b'c' | b'C', _) => self.sets(place.cast::<wchar_t>(), width.unwrap_or(1)),
                (b'p', _) => self.set(place.cast::<Bytes>()),
                (b'a' | b'A' | b'e'..=b'g' | b'E'..=b'G', _) => {
                    const LONG_DOUBLE_BYTES: usize = 10;
                    let size = match length {
                        Length::LongLong => LONG_DOUBLE_BYTES,
                        Length::Long => size_of::<f64>(),
                        _ => size_of::<f32>(),
                    };
                    self.sets(place, size);
                }
                _ => self.sets(place, length.integer_bytes()),
            }
        }
    }
}

/// Declares the family of one dialect and one kind of string. glibc measures a string before it
/// scans it, and so reads all of it.
macro_rules! scanners {
    ($dialect:ident, $text:ty: $($plain:ident / $listed:ident)+; $($file:ident / $file_listed:ident)+; $($string:ident / $string_listed:ident)+) => {
        variadic_table! { list, result;
            $($plain / $listed)+(format: $text) {
                [scans(format, list) -> kept inputs(stdin) -> route] then [got_input(route) scanned(kept, Dialect::$dialect, result)]
            };
            $($file / $file_listed)+(stream: Stream, format: $text) {
                [scans(format, list) -> kept inputs(stream) -> route] then [got_input(route) scanned(kept, Dialect::$dialect, result)]
            };
            $($string / $string_listed)+(input: $text, format: $text) {
                [text(input) scans(format, list) -> kept] then [scanned(kept, Dialect::$dialect, result)]
            };
        }
    };
}

scanners!(Gnu, Text: scanf / vscanf; fscanf / vfscanf; sscanf / vsscanf);
scanners!(Gnu, Wide: wscanf / vwscanf; fwscanf / vfwscanf; swscanf / vswscanf);
scanners!(Standard, Text:
    __isoc99_scanf / __isoc99_vscanf __isoc23_scanf / __isoc23_vscanf;
    __isoc99_fscanf / __isoc99_vfscanf __isoc23_fscanf / __isoc23_vfscanf;
    __isoc99_sscanf / __isoc99_vsscanf __isoc23_sscanf / __isoc23_vsscanf);
scanners!(Standard, Wide:
    __isoc99_wscanf / __isoc99_vwscanf __isoc23_wscanf / __isoc23_vwscanf;
    __isoc99_fwscanf / __isoc99_vfwscanf __isoc23_fwscanf / __isoc23_vfwscanf;
    __isoc99_swscanf / __isoc99_vswscanf __isoc23_swscanf / __isoc23_vswscanf);
