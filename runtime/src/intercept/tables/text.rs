//! The string functions that are not hot enough for `string.rs`, and messages.

use std::ffi::c_int;

use crate::intercept::table::{Bytes, Text};

table! { result;
    strcoll_l __strcoll_l(left: Text, right: Text) [text(left) text(right)];
    strxfrm_l __strxfrm_l(to: Text, from: Text, size: usize) [text(from)] then [sets(to, size.min(result.saturating_add(1)))];
    swab(from: Bytes, to: Bytes, size: isize) [gets(from, size & !1) sets(to, size & !1)];
    basename(path: Text) [text(path)];

    strerror_r(_number: c_int, buffer: Text, size: usize) -> Text [] if result == buffer => [new_text_up_to(buffer, size)];
    __xpg_strerror_r(_number: c_int, buffer: Text, size: usize) [] then [new_text_up_to(buffer, size)];
}
