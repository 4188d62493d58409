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
    targets: Box<[u64; TARGETS]>,
}

impl Default for Context {
    fn default() -> Self {
        Self {
            thread: 0,
            targets: Box::new([0; TARGETS]),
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

/// Three numbers. If they fit in a word, they are read with no branch on their lengths.
#[inline(always)]
fn three_numbers(bytes: &mut &[u8]) -> Option<[u64; 3]> {
    const TOPS: u64 = 0x8080_8080_8080_8080;
    let word = (bytes.first_chunk().copied()).map_or(TOPS, u64::from_le_bytes);
    let without_first = |ends: u64| ends & ends.wrapping_sub(1);
    let first = !word & TOPS;
    let (second, third) = (without_first(first), without_first(without_first(first)));
    if third == 0 {
        std::hint::cold_path();
        return Some([number(bytes)?, number(bytes)?, number(bytes)?]);
    }
    let [first, second, third] = [first, second, third].map(|it| it.trailing_zeros() / 8 + 1);
    *bytes = &bytes[third as usize..];
    let pairs = word & 0x007f_007f_007f_007f | (word & 0x7f00_7f00_7f00_7f00) >> 1;
    let fours = pairs & 0x0000_3fff_0000_3fff | (pairs & 0x3fff_0000_3fff_0000) >> 2;
    let all = fours & 0x0fff_ffff | (fours >> 32) << 28;
    let up_to = |end: u32| all & ((1 << (7 * end)) - 1);
    Some([
        up_to(first),
        up_to(second) >> (7 * first),
        up_to(third) >> (7 * second),
    ])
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
        self.complete(event, bytes).map(Record::Event)
    }

    /// Does what [`next`](Self::next) would, if the first record is a plain read or write by the thread
    /// of the last event. Most are.
    #[inline(always)]
    pub fn next_access(&mut self, bytes: &mut &[u8]) -> Option<Event> {
        const _: () = assert!(Op::Read as u8 == 0 && Op::Write as u8 == 1);
        let (&[tag @ (0 | 1)], mut rest) = bytes.split_first_chunk()? else {
            return None;
        };
        let mut event = Event::new(if tag == 0 { Op::Read } else { Op::Write }, 0, 0);
        event.thread = self.0.thread;
        self.complete(event, &mut rest).inspect(|_| *bytes = rest)
    }

    /// Reads the fields that every event has.
    #[inline(always)]
    fn complete(&mut self, mut event: Event, bytes: &mut &[u8]) -> Option<Event> {
        let [at, distance, size] = three_numbers(bytes)?;
        (event.at, event.size) = (at.try_into().ok()?, size);
        let last = &mut self.0.targets[event.at as usize % TARGETS];
        *last = last.wrapping_add(distance >> 1 ^ (distance & 1).wrapping_neg());
        event.target = *last;
        Some(event)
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

    #[test]
    fn accesses_come_back_the_quick_way_until_another_op() {
        let event = |op, bits: u32| Event {
            thread: 0,
            at: 1 << (bits % 23),
            ..Event::new(op, 3 << (bits % 29), 1 << (bits % 17))
        };
        let accesses = (0..2000).map(|bits| event([Op::Read, Op::Write][bits as usize % 2], bits));
        let (mut encoder, mut bytes) = (Encoder::default(), Vec::new());
        for event in accesses.clone().chain([event(Op::Load, 0)]) {
            encoder.event(&event, &mut bytes);
        }
        let (mut decoder, mut rest) = (Decoder::default(), &bytes[..]);
        assert!(std::iter::from_fn(|| decoder.next_access(&mut rest)).eq(accesses));
        assert_eq!(
            decoder.next(&mut rest),
            Some(Record::Event(event(Op::Load, 0)))
        );
    }
}
