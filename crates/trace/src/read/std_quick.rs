//! Takes the usual line of STD apart a word at a time, with no branch on the length of a field.
//! Any other line is left to `std_text`, which a test holds this to.

use racewarden_recording::Op;

use crate::table::Key;

/// How many bytes must be there to look at.
pub(super) const WINDOW: usize = 48;

const ONES: u128 = u128::MAX / 0xff;

/// A line with no padding, short fields, and a line feed at its end.
pub(super) struct Line {
    /// The bytes of the thread's name, the first lowest.
    pub thread: u64,
    pub op: Op,
    pub operand: Key,
    pub location: u32,
    pub len: usize,
}

/// The top bit of the first byte that is below `limit`, and perhaps of later ones.
#[inline(always)]
fn below(bytes: u128, limit: u8) -> u128 {
    bytes.wrapping_sub(ONES * u128::from(limit)) & !bytes & ONES << 7
}

/// The bytes at `start`, and how many of them come before a bar, a space or a control character.
#[inline(always)]
fn field(text: &[u8], start: usize) -> Option<(u128, usize)> {
    let bytes = u128::from_le_bytes(*text.get(start..)?.first_chunk()?);
    let stops = below(bytes, b'!') | below(bytes ^ (ONES * u128::from(b'|')), 1);
    Some((bytes, stops.trailing_zeros() as usize / 8))
}

/// The number that the `len` lowest bytes spell, which are 1 to 8.
#[inline(always)]
fn number(bytes: u64, len: usize) -> Option<u32> {
    let ones = ONES as u64;
    let digits = (bytes ^ (ones * u64::from(b'0'))) << (64 - 8 * len);
    if (digits | digits.wrapping_add(ones * 6)) & (ones * 0xf0) != 0 {
        return None;
    }
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours as u32) * 10_000 + (fours >> 32) as u32)
}

#[inline(always)]
pub(super) fn parse(text: &[u8; WINDOW]) -> Option<Line> {
    let (thread, thread_len @ 1..8) = field(text, 0)? else {
        return None;
    };
    let (op, op_len) = match *text[thread_len..].first_chunk::<5>()? {
        [b'|', letter, b'(', ..] if (letter == b'r') | (letter == b'w') => {
            ([Op::Read, Op::Write][usize::from(letter == b'w')], 3)
        }
        [b'|', b'a', b'c', b'q', b'('] => (Op::Lock, 5),
        [b'|', b'r', b'e', b'l', b'('] => (Op::Unlock, 5),
        _ => return None,
    };
    let start = thread_len + op_len;
    let (operand, len @ 2..=Key::BYTES) = field(text, start)? else {
        return None;
    };
    let (location, digits @ 1..=8) = field(text, start + len + 1)? else {
        return None;
    };
    let end = start + len + 1 + digits;
    // White space that is not ASCII is trimmed off an operand.
    let operand = operand & ((1 << (8 * (len - 1))) - 1);
    if text[start + len - 1..][..2] != *b")|" || text[end] != b'\n' || operand & ONES << 7 != 0 {
        return None;
    }
    Some(Line {
        thread: thread as u64 & ((1 << (8 * thread_len)) - 1),
        op,
        operand: Key::short(operand, len - 1),
        location: number(location as u64, digits)?,
        len: end + 1,
    })
}
