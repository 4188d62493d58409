//! Two instructions that reading a trace gains much by, and that safe Rust does not reach.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::*;

/// Starts to load `value`, and does not wait for it. A trace's variables are spread over more memory
/// than a cache holds, but its next events are known.
#[inline(always)]
#[allow(unused_variables)]
pub(crate) fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it changes nothing that a program sees.
    unsafe {
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast());
    }
}

/// A bit for each byte that is `separator`, or no graphic ASCII character but for delete.
#[inline(always)]
#[cfg(target_arch = "x86_64")]
pub(crate) fn stops(bytes: &[u8; 16], separator: u8) -> u16 {
    // SAFETY: every x86-64 processor has SSE2, and the load is of the array.
    unsafe {
        let bytes = _mm_loadu_si128(bytes.as_ptr().cast());
        let others = _mm_cmplt_epi8(bytes, _mm_set1_epi8(b'!'.cast_signed()));
        let separators = _mm_cmpeq_epi8(bytes, _mm_set1_epi8(separator.cast_signed()));
        _mm_movemask_epi8(_mm_or_si128(others, separators)) as u16
    }
}

#[cfg(not(target_arch = "x86_64"))]
pub(crate) use plain_stops as stops;

#[cfg(any(test, not(target_arch = "x86_64")))]
pub(crate) fn plain_stops(bytes: &[u8; 16], separator: u8) -> u16 {
    let is_stop = |byte: u8| byte == separator || byte <= b' ' || !byte.is_ascii();
    (bytes.iter().rev()).fold(0, |bits, &byte| bits << 1 | u16::from(is_stop(byte)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_routine_matches_the_plain_one() {
        for first in 0..=u8::MAX {
            let bytes = std::array::from_fn(|index| first.wrapping_add(index as u8));
            assert_eq!(stops(&bytes, b'|'), plain_stops(&bytes, b'|'));
        }
    }
}
