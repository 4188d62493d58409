//! Events and notes as bytes, before they are compressed.
//!
//! An event's target is written as its distance from the last target of the same stack, so a loop
//! repeats its bytes, and the compression takes those away.

use racewarden_engine::Order;

use crate::{Event, Flags, Note, Op};

const OP: u8 = 0x3f;
const NOTE: u8 = OP;
const HAS_THREAD: u8 = 0x40;
const HAS_DETAILS: u8 = 0x80;

const ORDERS: [Order; 5] = [
    Order::Relaxed,
    Order::Acquire,
    Order::Release,
    Order::AcqRel,
    Order::SeqCst,
];

/// How many last targets there are. Stacks whose ids differ by a multiple of this share one.
const TARGETS: usize = 1024;

/// What the writer and the reader both remember of the events so far.
struct Context {
    thread: u32,
    targets: Vec<u64>,
}

impl Default for Context {
    fn default() -> Self {
        Self {
            thread: 0,
            targets: vec![0; TARGETS],
        }
    }
}

/// Writes records.
#[derive(Default)]
pub struct Encoder(Context);

#[inline(always)]
fn put(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

impl Encoder {
    /// Appends an event to `bytes`.
    pub fn event(&mut self, event: &Event, bytes: &mut Vec<u8>) {
        let has_thread = std::mem::replace(&mut self.0.thread, event.thread) != event.thread;
        let has_details =
            (event.flags, event.order, event.slack) != (Flags::NONE, Order::Relaxed, 0);
        bytes.push(
            event.op as u8
                | (u8::from(has_thread) * HAS_THREAD)
                | (u8::from(has_details) * HAS_DETAILS),
        );
        if has_thread {
            put(bytes, event.thread.wrapping_add(1).into());
        }
        if has_details {
            bytes.extend([event.flags.0, event.order as u8]);
            put(bytes, event.slack.into());
        }
        put(bytes, event.at.into());
        let last = &mut self.0.targets[event.at as usize % TARGETS];
        let distance = event.target.wrapping_sub(*last) as i64;
        *last = event.target;
        put(bytes, (distance << 1 ^ distance >> 63) as u64);
        put(bytes, event.size);
    }

    /// Appends a note to `bytes`.
    pub fn note(&mut self, note: &Note, bytes: &mut Vec<u8>) {
        // A note always serialises. If one did not, it would read as damaged.
        let json = serde_json::to_vec(note).unwrap_or_default();
        bytes.push(NOTE);
        put(bytes, json.len() as u64);
        bytes.extend(json);
    }
}

/// One item of a recording.
#[derive(Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// An event.
    Event(Event),
    /// The JSON of a [`Note`].
    Note(&'a [u8]),
}

/// Reads records.
#[derive(Default)]
pub struct Decoder(Context);

#[inline(always)]
fn byte(bytes: &mut &[u8]) -> Option<u8> {
    bytes.split_off_first().copied()
}

#[inline(always)]
fn number(bytes: &mut &[u8]) -> Option<u64> {
    // A number of up to four bytes is read with no branch on its length.
    if let Some(word) = bytes.first_chunk().copied().map(u32::from_le_bytes)
        && let ends @ 1.. = !word & 0x8080_8080
    {
        *bytes = &bytes[ends.trailing_zeros() as usize / 8 + 1..];
        let word = word & (ends ^ (ends - 1));
        let low = word & 0x7f | word >> 1 & 0x7f << 7;
        return Some((low | word >> 2 & 0x7f << 14 | word >> 3 & 0x7f << 21).into());
    }
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = byte(bytes)?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[inline(always)]
fn short_number(bytes: &mut &[u8]) -> Option<u32> {
    number(bytes)?.try_into().ok()
}

impl Decoder {
    /// Takes the first record off `bytes`. `None` if they do not start with one.
    #[inline(always)]
    pub fn next<'a>(&mut self, bytes: &mut &'a [u8]) -> Option<Record<'a>> {
        let tag = byte(bytes)?;
        if tag == NOTE {
            let len = short_number(bytes)?;
            return bytes.split_off(..len as usize).map(Record::Note);
        }
        let mut event = Event::new(*Op::ALL.get(usize::from(tag & OP))?, 0, 0);
        if tag & HAS_THREAD != 0 {
            self.0.thread = short_number(bytes)?.wrapping_sub(1);
        }
        event.thread = self.0.thread;
        if tag & HAS_DETAILS != 0 {
            event.flags = Flags(byte(bytes)?);
            event.order = *ORDERS.get(usize::from(byte(bytes)?))?;
            event.slack = short_number(bytes)?;
        }
        event.at = short_number(bytes)?;
        let distance = number(bytes)?;
        let last = &mut self.0.targets[event.at as usize % TARGETS];
        *last = last.wrapping_add(distance >> 1 ^ (distance & 1).wrapping_neg());
        event.target = *last;
        event.size = number(bytes)?;
        Some(Record::Event(event))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_op_order_and_length_of_number_comes_back() {
        let numbers = (0..64).flat_map(|bits| [(1u64 << bits) - 1, 1 << bits, !0 << bits]);
        let shapes = Op::ALL.iter().cycle().zip(ORDERS.into_iter().cycle());
        let events: Vec<_> = (numbers.zip(shapes))
            .map(|(number, (&op, order))| Event {
                order,
                thread: number as u32,
                at: (number >> 3) as u32,
                slack: (number >> 9) as u32,
                ..Event::new(op, number.rotate_left(5), number).with(Flags::SHARED, number & 4 != 0)
            })
            .collect();
        let (mut encoder, mut bytes) = (Encoder::default(), Vec::new());
        events.iter().for_each(|it| encoder.event(it, &mut bytes));
        let (mut decoder, mut rest) = (Decoder::default(), &bytes[..]);
        for event in events {
            assert_eq!(decoder.next(&mut rest), Some(Record::Event(event)));
        }
        assert_eq!(decoder.next(&mut rest), None);
    }
}
