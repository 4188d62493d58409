//! The log of RoadRunner's printing tool, among the Java program's own output.
//!
//! The tool prints a start, a join and a wait both before and after the call. Neither repeat adds
//! an edge that the program lacked.

use racewarden_engine::{Order, WORD_BYTES};
use racewarden_recording::{Event, Op, Operand};

use super::batch::Batch;
use super::lines::{Syntax, trim};
use crate::error::{Error, Position, quoted};
use crate::names::{Names, Space};
use crate::table::Key;

/// A volatile write happens before every later read, so it must not end the earlier ones' release
/// sequences.
const OPS: [(&str, Op, Order); 14] = [
    ("Rd", Op::Read, Order::Relaxed),
    ("Wr", Op::Write, Order::Relaxed),
    ("ARd", Op::Read, Order::Relaxed),
    ("AWr", Op::Write, Order::Relaxed),
    ("VRd", Op::Load, Order::Acquire),
    ("VWr", Op::Rmw, Order::Release),
    ("Acquire", Op::Lock, Order::Relaxed),
    ("Release", Op::Unlock, Order::Relaxed),
    ("Start", Op::Fork, Order::Relaxed),
    ("Join", Op::Join, Order::Relaxed),
    ("Wait", Op::Wait, Order::Relaxed),
    ("Notify", Op::Notify, Order::Relaxed),
    ("Enter", Op::Mark, Order::Relaxed),
    ("Exit", Op::Mark, Order::Relaxed),
];

/// The operation of an event line, and what follows its opening parenthesis.
fn operation(line: &[u8]) -> Option<(Op, Order, &[u8])> {
    let [b'@', b' ' | b'\t', rest @ ..] = line else {
        return None;
    };
    let (word, arguments) = split(rest, b'(')?;
    let is_it = |(name, ..): &&(&str, _, _)| word.eq_ignore_ascii_case(name.as_bytes());
    let &(_, op, order) = OPS.iter().find(is_it)?;
    Some((op, order, arguments))
}

pub(super) fn is_record(line: &[u8]) -> bool {
    operation(line).is_some()
}

fn split(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let index = memchr::memchr(separator, text)?;
    Some((trim(&text[..index]), &text[index + 1..]))
}

/// An access ends with its shadow state and then its location.
fn location(tail: &[u8]) -> &[u8] {
    let last = tail.rsplit(u8::is_ascii_whitespace).next();
    let has_line =
        |word: &&[u8]| word.contains(&b':') && word.last().is_some_and(u8::is_ascii_digit);
    last.filter(has_line).unwrap_or_default()
}

#[derive(Default)]
pub(super) struct RoadRunner {
    has_events: bool,
}

impl Syntax for RoadRunner {
    fn parse(
        &mut self,
        line: &[u8],
        number: u64,
        batch: &mut Batch,
        names: &mut Names,
    ) -> Result<(), String> {
        let Some((op, order, arguments)) = operation(line) else {
            return Ok(());
        };
        let parts = || {
            let (thread, rest) = split(arguments, b',')?;
            let (operand, tail) = split(rest, b')')?;
            let operand = split(operand, b',').map_or(operand, |(first, _)| first);
            (!thread.is_empty() && !operand.is_empty()).then_some((thread, operand, tail))
        };
        let (thread, operand, tail) =
            parts().ok_or_else(|| format!("{} is not Op(thread,operand)", quoted(line)))?;
        let mut event = Event::new(op, 0, 0);
        (event.thread, event.order) = (names.thread(thread)?, order);
        match op.operand() {
            Operand::Bytes => {
                batch.name_next(Key::of(operand), operand, names);
                event.size = WORD_BYTES as u64;
                event.at = names.location(location(tail));
            }
            Operand::Lock => event.target = names.address(Space::Locks, operand),
            Operand::Thread => event.target = names.thread(operand)?.into(),
            _ => {}
        }
        batch.push(event, number);
        self.has_events = true;
        Ok(())
    }

    /// Any text would do for a log with no events.
    fn finish(&self) -> Result<(), Error> {
        match self.has_events {
            true => Ok(()),
            false => Err(Error::at(
                Position::Line(1),
                "this is text, but not JSON Lines, STD or a RoadRunner log",
            )),
        }
    }
}
