//! Takes the usual line of STD apart with no branch on the length of a field.
//! Any other line is left to `std_text`, which a test holds this to.

use std::hint::select_unpredictable;

use racewarden_recording::Op;

use crate::processor::stops;
use crate::table::Key;

/// How many bytes must be there to look at.
pub(super) const WINDOW: usize = 48;

const ONES: u64 = u64::MAX / 0xff;

/// The mask of each number of low bytes.
const LOW_BYTES: [u128; Key::BYTES] = {
    let (mut masks, mut count) = ([0; Key::BYTES], 0);
    while count < Key::BYTES {
        masks[count] = (1 << (8 * count)) - 1;
        count += 1;
    }
    masks
};

/// A line with no padding, short fields, and a line feed at its end.
pub(super) struct Line {
    /// The bytes of the thread's name, the first lowest.
    pub thread: u64,
    pub op: Op,
    pub operand: Key,
    pub location: u32,
    pub len: usize,
}

/// The `N` bytes at `start`, which lies among the first 32.
#[inline(always)]
fn bytes_at<const N: usize>(text: &[u8; WINDOW], start: usize) -> [u8; N] {
    std::array::from_fn(|index| text[start % 32 + index])
}

/// The number that the `len` lowest bytes spell, which are 1 to 8.
#[inline(always)]
fn number(bytes: u64, len: usize) -> Option<u32> {
    let digits = (bytes ^ (ONES * u64::from(b'0'))) << (64 - 8 * len);
    if (digits | digits.wrapping_add(ONES * 6)) & (ONES * 0xf0) != 0 {
        return None;
    }
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours as u32) * 10_000 + (fours >> 32) as u32)
}

#[inline(always)]
pub(super) fn parse(text: &[u8; WINDOW]) -> Option<Line> {
    let half = |start: usize| u32::from(stops(&bytes_at(text, start), b'|'));
    let mut stops = half(0) | half(16) << 16;
    let mut next_stop = || {
        let at = stops.trailing_zeros() as usize;
        stops &= stops.wrapping_sub(1);
        at
    };
    let (first_bar @ 1..8, second_bar, end @ ..32) = (next_stop(), next_stop(), next_stop()) else {
        return None;
    };
    let (op, op_len) = match bytes_at::<5>(text, first_bar) {
        [b'|', letter, b'(', ..] if (letter == b'r') | (letter == b'w') => {
            (select_unpredictable(letter == b'w', Op::Write, Op::Read), 3)
        }
        [b'|', b'a', b'c', b'q', b'('] => (Op::Lock, 5),
        [b'|', b'r', b'e', b'l', b'('] => (Op::Unlock, 5),
        _ => return None,
    };
    let start = first_bar + op_len;
    let (len @ 1..Key::BYTES, digits @ 1..=8) =
        (second_bar.wrapping_sub(start + 1), end - second_bar - 1)
    else {
        return None;
    };
    if bytes_at(text, second_bar - 1) != *b")|" || text[end] != b'\n' {
        return None;
    }
    Some(Line {
        thread: u64::from_le_bytes(bytes_at(text, 0)) & LOW_BYTES[first_bar] as u64,
        op,
        operand: Key::short(
            u128::from_le_bytes(bytes_at(text, start)) & LOW_BYTES[len],
            len,
        ),
        location: number(u64::from_le_bytes(bytes_at(text, second_bar + 1)), digits)?,
        len: end + 1,
    })
}
