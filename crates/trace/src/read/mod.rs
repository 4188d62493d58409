//! Turns a trace of any format into batches of events.

// A module imports only those listed before it.

mod bytes;
mod batch;
mod extent;
mod lines;
mod json_lines;
mod std_quick;
mod std_text;
mod road_runner;
mod rapid_bin;
mod recording;

use std::io::Read;

use racewarden_recording::{Event, Note, blocks};

use crate::error::Error;
use crate::limits;
use crate::names::Names;
use batch::{Batch, Progress, Reader};
use bytes::Input;
pub(crate) use extent::size_field;
pub(crate) use json_lines::ORDERS;
use lines::Text;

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
