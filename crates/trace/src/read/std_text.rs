//! STD, the text format of the race-prediction literature: `thread|op(operand)|location`.

use racewarden_engine::WORD_BYTES;
use racewarden_recording::{Event, Note, Op, Operand};
use rustc_hash::FxHashMap;

use super::batch::Batch;
use super::lines::{Syntax, trim};
use super::std_quick;
use crate::error::quoted;
use crate::names::{Names, Space};
use crate::table::Key;

const OPS: [(&str, Op); 10] = [
    ("r", Op::Read),
    ("w", Op::Write),
    ("acq", Op::Lock),
    ("rel", Op::Unlock),
    ("req", Op::Request),
    ("fork", Op::Fork),
    ("join", Op::Join),
    ("wait", Op::Wait),
    ("notify", Op::Notify),
    ("notifyAll", Op::Notify),
];

/// An operation that starts with one of these does nothing. They are no thread's lifetime.
const MARKS: [&str; 3] = ["begin", "end", "branch"];

/// Some writers leave this off a thread's name where it is forked or joined.
const THREAD_PREFIX: &[u8] = b"T";

struct Fields<'a> {
    thread: &'a [u8],
    op: Op,
    operand: &'a [u8],
    location: i32,
}

pub(super) fn is_record(line: &[u8]) -> bool {
    fields(line).is_ok()
}

#[inline(always)]
fn fields(line: &[u8]) -> Result<Fields<'_>, String> {
    let is_bar = |byte: &u8| *byte == b'|';
    let (Some(first), Some(last)) = (line.iter().position(is_bar), line.iter().rposition(is_bar))
    else {
        return Err(misshapen(line));
    };
    let action = line.get(first + 1..last).ok_or_else(|| misshapen(line))?;
    let (op, operand) = action_of(trim(action))?;
    let location = trim(&line[last + 1..]);
    Ok(Fields {
        thread: trim(&line[..first]),
        op,
        operand,
        location: integer(location)
            .ok_or_else(|| format!("the location {} is no 32-bit integer", quoted(location)))?,
    })
}

#[cold]
fn misshapen(line: &[u8]) -> String {
    format!("{} is not thread|op(operand)|location", quoted(line))
}

#[inline(always)]
fn integer(text: &[u8]) -> Option<i32> {
    // Nine digits cannot overflow.
    if !(1..=9).contains(&text.len()) || !text[0].is_ascii_digit() {
        return str::from_utf8(text).ok()?.parse().ok();
    }
    text.iter().try_fold(0, |number, digit| {
        (digit.is_ascii_digit()).then(|| 10 * number + i32::from(digit - b'0'))
    })
}

#[inline(always)]
fn action_of(action: &[u8]) -> Result<(Op, &[u8]), String> {
    if let [letter @ (b'r' | b'w'), b'(', operand @ .., b')'] = action {
        let op = [Op::Read, Op::Write][usize::from(*letter == b'w')];
        return Ok((op, trim(operand)));
    }
    let open = action.iter().position(|&byte| byte == b'(');
    let (word, rest) = action.split_at(open.unwrap_or(action.len()));
    let word = trim(word);
    let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
    let starts_with = |mark: &str| {
        (word.get(..mark.len())).is_some_and(|it| it.eq_ignore_ascii_case(mark.as_bytes()))
    };
    match (OPS.iter().find(|(name, _)| is(name)), rest) {
        (Some(&(_, op)), [b'(', operand @ .., b')']) => Ok((op, trim(operand))),
        (Some(_), _) => Err(format!("{} is not op(operand)", quoted(action))),
        _ if MARKS.into_iter().any(starts_with) && !action.contains(&b'|') => Ok((Op::Mark, &[])),
        _ => Err(format!("{} is no operation of STD", quoted(word))),
    }
}

#[inline(always)]
fn checked<'a>(name: &'a [u8], what: &str) -> Result<&'a [u8], String> {
    match name.iter().find(|&&byte| byte <= b' ' || byte == b'|') {
        None if name.is_empty() => Err(format!("the {what} is empty")),
        None => Ok(name),
        Some(b'|') => Err("the line has more than three fields".into()),
        Some(_) => Err(format!(
            "the {what} {} has white space or a control character in it",
            quoted(name)
        )),
    }
}

#[derive(Default)]
pub(super) struct Std {
    /// The threads that have done something, by the name in their lines.
    running: FxHashMap<Box<[u8]>, u32>,
    /// The same for those whose names fit in a word.
    running_by_word: FxHashMap<u64, u32>,
    /// The entry of that which was used last. No name is 0.
    last: (u64, u32),
    /// The threads that were forked before they ran. One that was forked as `9` may run as `T9`.
    forked: FxHashMap<Box<[u8]>, u32>,
}

impl Std {
    /// The thread in a line that is the first to show it doing something.
    #[cold]
    fn starts(
        &mut self,
        name: &[u8],
        number: u64,
        batch: &mut Batch,
        names: &mut Names,
    ) -> Result<u32, String> {
        let bare = name.strip_prefix(THREAD_PREFIX);
        let forked = bare
            .filter(|bare| !self.running.contains_key(*bare) && !self.forked.contains_key(name))
            .and_then(|bare| self.forked.get(bare).copied());
        let thread = match forked {
            Some(thread) => thread,
            None => names.thread(checked(name, "thread")?)?,
        };
        let key = names.thread_key(thread).into_owned();
        if forked.is_some() {
            let name = String::from_utf8_lossy(name).into_owned();
            batch.end_with(Note::ThreadName { thread: key, name }, number);
        } else if self.running.get(&prefixed(name)[..]) == Some(&thread) {
            return Err(format!(
                "the fork of {0} was taken for one of {1}, but now {0} runs too; give the \
                 threads distinct names",
                quoted(name),
                quoted(prefixed(name))
            ));
        }
        self.running.insert(name.into(), thread);
        if name.len() < size_of::<u64>() {
            let word = (name.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte));
            self.running_by_word.insert(word, thread);
        }
        Ok(thread)
    }

    /// The thread that a fork or a join names.
    fn operand(&mut self, op: Op, name: &[u8], names: &mut Names) -> Result<u32, String> {
        if let Some(&thread) = self.running.get(name).or(self.forked.get(name)) {
            return Ok(thread);
        }
        let twin = self.running.get(&prefixed(name)[..]).copied();
        if let (Op::Join, Some(thread)) = (op, twin) {
            return Ok(thread);
        }
        let thread = names.thread(checked(name, "operand")?)?;
        if op == Op::Fork {
            self.forked.insert(name.into(), thread);
        }
        Ok(thread)
    }
}

fn prefixed(name: &[u8]) -> Vec<u8> {
    [THREAD_PREFIX, name].concat()
}

impl Syntax for Std {
    #[inline(always)]
    fn try_quickly(
        &mut self,
        text: &[u8],
        number: u64,
        batch: &mut Batch,
        names: &mut Names,
    ) -> Option<usize> {
        let line = std_quick::parse(text.first_chunk()?)?;
        let mut event = Event::new(line.op, 0, 0);
        if self.last.0 != line.thread {
            self.last = (line.thread, *self.running_by_word.get(&line.thread)?);
        }
        (event.thread, event.at) = (self.last.1, line.location);
        if matches!(line.op, Op::Read | Op::Write) {
            batch.name_next(line.operand, &[], names);
            event.size = WORD_BYTES as u64;
        } else {
            let lock = names.spaces[Space::Locks as usize].number_by_key(line.operand, &[]);
            event.target = Space::Locks.address(lock as u64);
        }
        batch.push(event, number);
        Some(line.len)
    }

    #[inline(never)]
    fn parse(
        &mut self,
        line: &[u8],
        number: u64,
        batch: &mut Batch,
        names: &mut Names,
    ) -> Result<(), String> {
        let Fields {
            thread,
            op,
            operand,
            location,
        } = fields(line)?;
        let thread = match self.running.get(thread) {
            Some(&thread) => thread,
            None if op == Op::Mark => names.thread(checked(thread, "thread")?)?,
            None => self.starts(thread, number, batch, names)?,
        };
        let (target, size) = match op.operand() {
            Operand::Bytes => {
                batch.name_next(Key::of(checked(operand, "operand")?), operand, names);
                (0, WORD_BYTES)
            }
            Operand::Lock => (names.address(Space::Locks, checked(operand, "operand")?), 0),
            Operand::Thread => (self.operand(op, operand, names)?.into(), 0),
            _ => (0, 0),
        };
        let event = Event {
            thread,
            at: location as u32,
            ..Event::new(op, target, size as u64)
        };
        batch.push(event, number);
        Ok(())
    }
}
