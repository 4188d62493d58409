//! RapidBin: a header of four counts, and one big-endian word for each event.

use racewarden_engine::WORD_BYTES;
use racewarden_recording::{Event, Op, Operand};

use super::batch::{BATCH_EVENTS, Batch, Progress, Reader};
use super::bytes::Input;
use crate::error::{Error, Position};
use crate::names::{Names, Space};

pub(super) const HEADER_BYTES: usize = 18;
const EVENT_BYTES: usize = 8;

/// The counts of the header: what each is of, its length and its limit. Thread ids wrap at theirs.
const COUNTS: [(&str, usize, u64); 4] = [
    ("threads", 2, 1 << 10),
    ("locks", 4, 1 << 30),
    ("variables", 4, 1 << 30),
    ("events", 8, 1 << 40),
];

const OPS: [Op; 10] = [
    Op::Lock,
    Op::Unlock,
    Op::Read,
    Op::Write,
    Op::Fork,
    Op::Join,
    Op::Mark,
    Op::Mark,
    Op::Request,
    Op::Mark,
];

pub(super) struct RapidBin<'a> {
    input: Input<'a>,
    /// How many threads, locks and variables there may be.
    bounds: [u64; 3],
    events_left: u64,
}

impl<'a> RapidBin<'a> {
    pub(super) fn new(mut input: Input<'a>, names: &mut Names) -> Result<Self, Error> {
        const WHAT: &str = "this is neither text nor a recording, and as RapidBin";
        if !input.want(HEADER_BYTES)? {
            let cause = format!("{WHAT} it is truncated inside its header");
            return Err(Error::at(Position::Offset(0), cause));
        }
        let mut counts = [0; 4];
        for (count, (what, len, limit)) in counts.iter_mut().zip(COUNTS) {
            let position = Position::Offset(input.offset);
            let bytes = input.consume(len).iter();
            let signed = bytes.fold(0, |count, &byte| count << 8 | u64::from(byte));
            *count = signed & !(1 << (8 * len - 1));
            if *count > limit {
                let cause = format!("{WHAT} it declares {count} {what}, past the limit of {limit}");
                return Err(Error::at(position, cause));
            }
        }
        let [threads, locks, variables, events_left] = counts;
        for thread in 0..threads {
            (names.thread(format!("T{thread}").as_bytes())).map_err(Error::new)?;
        }
        names.has_numbered_locations = true;
        Ok(Self {
            input,
            bounds: [threads, locks, variables],
            events_left,
        })
    }
}

#[inline(always)]
fn event(word: u64, [threads, locks, variables]: [u64; 3]) -> Result<Event, String> {
    let field = |low: u32, bits: u32| word >> low & ((1 << bits) - 1);
    let (thread, code, operand, at) = (field(0, 10), field(10, 4), field(14, 34), field(48, 15));
    let below = |id: u64, count: u64, what: &str| match id < count {
        true => Ok(id),
        false => Err(undeclared(id, count, what)),
    };
    let &op = (OPS.get(code as usize)).ok_or_else(|| format!("{code} is no operation code"))?;
    if field(63, 1) != 0 {
        return Err("the event's top bit is set".into());
    }
    let (target, size) = match op.operand() {
        Operand::Bytes => {
            let variable = below(operand, variables, "variable")?;
            (Space::Variables.address(variable), WORD_BYTES as u64)
        }
        Operand::Lock => (Space::Locks.address(below(operand, locks, "lock")?), 0),
        Operand::Thread => (below(operand, threads, "thread")?, 0),
        _ => (0, 0),
    };
    Ok(Event {
        thread: below(thread, threads, "thread")? as u32,
        at: at as u32,
        ..Event::new(op, target, size)
    })
}

#[cold]
fn undeclared(id: u64, count: u64, what: &str) -> String {
    format!("the event names {what} {id}, but the header declares only {count}")
}

impl Reader for RapidBin<'_> {
    fn fill(&mut self, batch: &mut Batch, _: &mut Names) -> Result<Progress, Error> {
        let start = self.input.offset;
        if self.events_left == 0 {
            return match self.input.want(1)? {
                true => Err(Error::at(
                    Position::Offset(start),
                    "the file goes on after the events that its header declares",
                )),
                false if self.input.is_cut() => Ok(Progress::Truncated),
                false => Ok(Progress::Complete),
            };
        }
        let wanted = self.events_left.min(BATCH_EVENTS as u64) as usize;
        let count = self.input.peek(wanted * EVENT_BYTES)?.len() / EVENT_BYTES;
        let (words, _) = self.input.consume(count * EVENT_BYTES).as_chunks();
        for (offset, &word) in (start..).step_by(EVENT_BYTES).zip(words) {
            let event = event(u64::from_be_bytes(word), self.bounds);
            let event = event.map_err(|cause| Error::at(Position::Offset(offset), cause))?;
            batch.push(event, offset);
        }
        self.events_left -= count as u64;
        Ok(match count < wanted {
            true => Progress::Truncated,
            false => Progress::More,
        })
    }
}
