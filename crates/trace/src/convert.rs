//! Writes any trace as JSON Lines, one line for each of its events and notes.

use std::io::{self, Read, Write};

use racewarden_recording::{Event, Flags, Note, Operand};

use crate::error::Error;
use crate::names::Names;
use crate::read::{Consumer, ORDERS, Reading, size_field};

/// What a conversion came to.
#[derive(Debug)]
pub struct Converted {
    /// How many events were written.
    pub events: u64,
    /// Whether the trace ends early. The output then says so too.
    pub is_truncated: bool,
}

/// Converts `input`. The outer error is the output's, and the inner one the trace's.
pub fn convert(
    input: &mut dyn Read,
    output: &mut dyn Write,
) -> io::Result<Result<Converted, Error>> {
    let mut writer = Writer {
        output: io::BufWriter::new(output),
        error: None,
        sites: Vec::new(),
    };
    let mut reading = Reading::default();
    let outcome = reading.run(input, &mut writer);
    if let Some(error) = writer.error {
        return Err(error);
    }
    if reading.is_truncated || outcome.is_err() {
        writer.write_note(&Note::Truncated)?;
    }
    writer.output.flush()?;
    Ok(outcome.map(|()| Converted {
        events: reading.events,
        is_truncated: reading.is_truncated,
    }))
}

struct Writer<W: Write> {
    output: io::BufWriter<W>,
    error: Option<io::Error>,
    /// The `at` of each stack that an event has had, if it has a line.
    sites: Vec<Option<Option<String>>>,
}

fn text(output: &mut impl Write, field: &str, value: &str) -> io::Result<()> {
    write!(output, ",\"{field}\":")?;
    Ok(serde_json::to_writer(output, value)?)
}

fn site(names: &Names, stack: u32) -> Option<String> {
    let stack = racewarden_report::Stack {
        frames: names.frames(stack),
        ..Default::default()
    };
    let frame = stack.site()?;
    Some(format!("{}:{}", frame.file.as_ref()?, frame.line?))
}

impl<W: Write> Writer<W> {
    fn write_note(&mut self, note: &Note) -> io::Result<()> {
        serde_json::to_writer(&mut self.output, note)?;
        self.output.write_all(b"\n")
    }

    fn write_event(&mut self, event: &Event, names: &Names) -> io::Result<()> {
        let output = &mut self.output;
        output.write_all(b"{")?;
        if event.thread != Event::NOBODY {
            output.write_all(b"\"thread\":")?;
            serde_json::to_writer(&mut *output, &names.thread_key(event.thread))?;
            output.write_all(b",")?;
        }
        write!(output, "\"op\":\"{}\"", event.op.name())?;
        let name = names.name(event.target);
        match (event.op.operand(), &name) {
            (Operand::Nothing, _) => {}
            (Operand::Thread, _) => text(output, "target", &names.thread_key(event.target as u32))?,
            (_, Some(name)) => text(output, "target", name)?,
            (_, None) => write!(output, ",\"address\":{}", event.target)?,
        }
        if let Some(field) = size_field(event.op).filter(|&it| name.is_none() || it != "size") {
            write!(output, ",\"{field}\":{}", event.size)?;
        }
        if event.op.is_ordered() || event.order != racewarden_engine::Order::Relaxed {
            text(output, "order", ORDERS[event.order as usize].0)?;
        }
        if let Some(location) = names.location_text(event.at) {
            text(output, "at", &location)?;
        } else if event.at != 0 {
            let index = event.at as usize;
            self.sites.resize(self.sites.len().max(index + 1), None);
            if let Some(site) = self.sites[index].get_or_insert_with(|| site(names, event.at)) {
                text(output, "at", site)?;
            }
            write!(output, ",\"rw_stack\":{}", event.at)?;
        }
        if event.slack != 0 {
            write!(output, ",\"rw_slack\":{}", event.slack)?;
        }
        if event.flags != Flags::NONE {
            let flags = Flags::NAMED.iter().filter(|it| event.flags.has(it.0));
            let flags: Vec<_> = flags.map(|it| it.1).collect();
            text(output, "rw_flags", &flags.join(" "))?;
        }
        output.write_all(b"}\n")
    }

    /// Stops the reading, and keeps the output's error apart from the trace's.
    fn keep(&mut self, outcome: io::Result<()>) -> Result<(), String> {
        outcome.map_err(|error| self.error.insert(error).to_string())
    }
}

impl<W: Write> Consumer for Writer<W> {
    fn events(&mut self, events: &[Event], names: &Names) -> Result<(), (usize, String)> {
        let outcome = events.iter().try_for_each(|it| self.write_event(it, names));
        self.keep(outcome).map_err(|cause| (0, cause))
    }

    fn note(&mut self, note: Note, _: &Names) -> Result<(), String> {
        let outcome = self.write_note(&note);
        self.keep(outcome)
    }
}
