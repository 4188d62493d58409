//! Turns a trace of any format into batches of events.

mod bytes;
mod json_lines;
mod lines;
mod rapid_bin;
mod recording;
mod road_runner;
mod std_quick;
mod std_text;

use std::io::Read;
use std::ops::Range;

use racewarden_recording::{Event, MOST_ACCESS_BYTES, Note, Op, Operand, blocks};

use crate::error::{Error, Position};
use crate::limits;
use crate::names::{NAMED, Names, Space};
use crate::table::Key;
use bytes::Input;
pub(crate) use json_lines::{ORDERS, size_field};
use lines::Text;

/// How many events a batch holds at most.
const BATCH_EVENTS: usize = 256;

/// Some events, and then perhaps a note.
#[derive(Default)]
pub(crate) struct Batch {
    pub events: Vec<Event>,
    /// The line or offset of each event.
    positions: Vec<u64>,
    /// The events whose variables have yet to be looked up: each one's index and key, and where its
    /// name lies in `long_names`.
    unnamed: Vec<(usize, Key, Range<usize>)>,
    long_names: Vec<u8>,
    pub note: Option<Note>,
    note_position: u64,
}

impl Batch {
    #[inline(always)]
    fn has_room(&self) -> bool {
        self.events.len() < BATCH_EVENTS
            && self.note.is_none()
            && self.long_names.len() < limits::LINE_BYTES
    }

    #[inline(always)]
    fn push(&mut self, event: Event, position: u64) {
        self.events.push(event);
        self.positions.push(position);
    }

    /// Gives the next event the variable called `name`. A short `key` needs none.
    #[inline(always)]
    fn name_next(&mut self, key: Key, name: &[u8], names: &Names) {
        names.spaces[Space::Variables as usize].fetch(key);
        let start = self.long_names.len();
        if key.is_long() {
            self.long_names.extend(name);
        }
        (self.unnamed).push((self.events.len(), key, start..self.long_names.len()));
    }

    /// Looks the variables up, now that their slots have been loaded.
    fn look_up(&mut self, names: &mut Names) {
        let table = &mut names.spaces[Space::Variables as usize];
        for (index, key, name) in self.unnamed.drain(..) {
            let number = table.number_by_key(key, &self.long_names[name]);
            self.events[index].target = Space::Variables.address(number as u64);
        }
        self.long_names.clear();
    }

    fn end_with(&mut self, note: Note, position: u64) {
        (self.note, self.note_position) = (Some(note), position);
    }
}

/// Where a reader has got to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    More,
    Complete,
    Truncated,
}

trait Reader {
    /// Adds to an empty batch. After an error, the batch holds the events before it.
    fn fill(&mut self, batch: &mut Batch, names: &mut Names) -> Result<Progress, Error>;

    fn position(&self, number: u64) -> Position {
        Position::Offset(number)
    }
}

/// What is done with a trace.
pub(crate) trait Consumer {
    /// Takes some events. A failure gives the index of the one at fault.
    fn events(&mut self, events: &[Event], names: &Names) -> Result<(), (usize, String)>;

    /// Takes a note, which `names` has learned.
    fn note(&mut self, note: Note, names: &Names) -> Result<(), String>;
}

/// A trace that is being read.
#[derive(Default)]
pub(crate) struct Reading {
    pub names: Names,
    /// How many events have been consumed.
    pub events: u64,
    pub is_truncated: bool,
}

impl Reading {
    /// Gives all of `input` to `consumer`, or as much as comes before a fault.
    pub(crate) fn run(
        &mut self,
        input: impl Read,
        consumer: &mut impl Consumer,
    ) -> Result<(), Error> {
        let mut reader = open(Input::new(input)?, &mut self.names)?;
        let mut batch = Batch::default();
        loop {
            batch.events.clear();
            batch.positions.clear();
            let progress = reader.fill(&mut batch, &mut self.names);
            batch.look_up(&mut self.names);
            if let Err((index, cause)) = consumer.events(&batch.events, &self.names) {
                self.events += index as u64;
                return Err(Error::at(reader.position(batch.positions[index]), cause));
            }
            self.events += batch.events.len() as u64;
            match batch.note.take() {
                Some(Note::Truncated) => self.is_truncated = true,
                Some(note) => (self.names.learn(&note))
                    .and_then(|()| consumer.note(note, &self.names))
                    .map_err(|cause| Error::at(reader.position(batch.note_position), cause))?,
                None => {}
            }
            match progress? {
                Progress::More => {}
                end => {
                    self.is_truncated |= end == Progress::Truncated;
                    return Ok(());
                }
            }
        }
    }
}

/// Tells the format from the content.
fn open<'a>(mut input: Input<'a>, names: &mut Names) -> Result<Box<dyn Reader + 'a>, Error> {
    let start = input.peek(rapid_bin::HEADER_BYTES)?;
    if !start.is_empty() && start.iter().zip(blocks::MAGIC).all(|(a, b)| *a == b) {
        return Ok(Box::new(recording::Recording::new(input)?));
    }
    if !bytes::is_text(start) {
        return Ok(Box::new(rapid_bin::RapidBin::new(input, names)?));
    }
    let mut input = input.into_utf8()?;
    let start = input.peek(limits::LINE_BYTES)?;
    let lines = || {
        let lines = start.split(|byte| b"\r\n".contains(byte)).map(lines::trim);
        lines.filter(|line| !line.is_empty())
    };
    let is_plain = |line: &[u8]| json_lines::is_record(line) || std_text::is_record(line);
    // A RoadRunner log starts with whatever its program printed. A trace of another format whose
    // first line is bad must still be refused for that line.
    let first = lines().next().unwrap_or_default();
    let is_log = !is_plain(first) && lines().any(road_runner::is_record);
    let sample = lines().find(|line| is_plain(line)).unwrap_or(first);
    Ok(if !is_log && matches!(sample, [b'{', ..] | []) {
        Box::new(Text::new(input, json_lines::JsonLines))
    } else if !is_log && sample.contains(&b'|') {
        names.has_numbered_locations = true;
        Box::new(Text::new(input, std_text::Std::default()))
    } else {
        Box::new(Text::new(input, road_runner::RoadRunner::default()))
    })
}

/// Refuses an event whose address or size is past a limit.
#[inline(always)]
fn check_extent(event: &Event) -> Result<(), String> {
    let (least, most) = match (event.op, event.op.operand()) {
        (Op::Read | Op::Write | Op::Load | Op::Store | Op::Rmw, _) => (1, MOST_ACCESS_BYTES),
        (_, Operand::Bytes) => (0, limits::REGION_BYTES),
        (Op::Arrive, _) => (1, limits::CAPACITY),
        _ => (0, limits::CAPACITY),
    };
    if !(least..=most).contains(&event.size) {
        return Err(out_of_range(event.op, event.size, least, most));
    }
    // The last addresses are left out so that the end of a word or page is an address too.
    let end = event
        .target
        .saturating_add(event.size + u64::from(event.slack));
    if end > u64::MAX - 4096 || event.target < NAMED.end && end >= NAMED.start {
        return Err(reserved(event.target));
    }
    Ok(())
}

#[cold]
fn out_of_range(op: Op, size: u64, least: u64, most: u64) -> String {
    let field = size_field(op).unwrap_or("size");
    format!("`{field}` is {size}, and the limits are {least} and {most}")
}

#[cold]
fn reserved(address: u64) -> String {
    format!("the address {address:#x} is reserved")
}
