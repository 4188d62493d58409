//! Racewarden's own recordings. A fault is placed at the offset of its block.

use racewarden_recording::blocks::{self, Chain, HEADER_BYTES, Header};
use racewarden_recording::{Decoder, Event, Note, Operand, Record};
use rustc_hash::FxHashMap;

use super::batch::{BATCH_EVENTS, Batch, Progress, Reader};
use super::bytes::Input;
use super::extent::check_extent;
use crate::error::{Error, Position};
use crate::names::Names;

pub(super) struct Recording<'a> {
    input: Input<'a>,
    chain: Chain,
    decoder: Decoder,
    /// The present block, where it lies, and how much of it has been decoded.
    records: Vec<u8>,
    offset: u64,
    decoded: usize,
    /// Whether the last block said that the process was ending.
    is_closed: bool,
    threads: Threads,
}

/// The trace's threads, by their numbers in the process.
#[derive(Default)]
struct Threads(FxHashMap<u64, u32>);

impl<'a> Recording<'a> {
    pub(super) fn new(mut input: Input<'a>) -> Result<Self, Error> {
        let position = Position::Offset(blocks::MAGIC.len() as u64);
        if !input.want(HEADER_BYTES)? {
            let cause = "the recording is truncated inside its header";
            return Err(Error::at(Position::Offset(0), cause));
        }
        let version = u32::from_le_bytes(input.consume(HEADER_BYTES).as_chunks().0[2]);
        if version != blocks::VERSION {
            let known = blocks::VERSION;
            let cause =
                format!("the recording is of version {version}, where {known} is understood");
            return Err(Error::at(position, cause));
        }
        Ok(Self {
            input,
            chain: Chain::default(),
            decoder: Decoder::default(),
            records: Vec::new(),
            offset: 0,
            decoded: 0,
            is_closed: false,
            threads: Threads::default(),
        })
    }

    fn next_block(&mut self) -> Result<Progress, String> {
        self.offset = self.input.offset;
        let start = self.input.peek(HEADER_BYTES).map_err(|it| it.to_string())?;
        let Ok(header) = start.try_into() else {
            let is_complete = start.is_empty() && self.is_closed && !self.input.is_cut();
            return Ok(match is_complete {
                true => Progress::Complete,
                false => Progress::Truncated,
            });
        };
        let header = Header::parse(header)?;
        let len = HEADER_BYTES + header.stored;
        if !self.input.want(len).map_err(|it| it.to_string())? {
            return Ok(Progress::Truncated);
        }
        let stored = &self.input.consume(len)[HEADER_BYTES..];
        self.chain.open(&header, stored, &mut self.records)?;
        (self.decoded, self.is_closed) = (0, self.records.is_empty());
        Ok(Progress::More)
    }

    fn decode(&mut self, batch: &mut Batch, names: &mut Names) -> Result<(), String> {
        let mut rest = &self.records[self.decoded..];
        while batch.has_room() && !rest.is_empty() {
            match self.decoder.next(&mut rest) {
                Some(Record::Event(mut event)) => {
                    check(&event, names)?;
                    if event.thread != Event::NOBODY || !event.op.may_be_nobodys() {
                        event.thread = self.threads.get(event.thread.into(), names)?;
                    }
                    if event.op.operand() == Operand::Thread {
                        event.target = self.threads.get(event.target, names)?.into();
                    }
                    batch.events.push(event);
                    if event.thread != Event::NOBODY {
                        let events = &mut batch.events;
                        add_accesses(&mut self.decoder, &mut rest, event.thread, events, names)?;
                    }
                }
                Some(Record::Note(json)) => match serde_json::from_slice(json) {
                    Ok(note) => batch.end_with(note, self.offset),
                    Err(error) => return Err(format!("a note cannot be read: {error}")),
                },
                None => return Err("a record cannot be read".into()),
            }
        }
        self.decoded = self.records.len() - rest.len();
        Ok(())
    }
}

#[inline(always)]
fn check(event: &Event, names: &Names) -> Result<(), String> {
    check_extent(event)?;
    names.stack(event.at.into()).map(drop)
}

/// Adds the accesses by `thread` that follow one of its events.
#[inline(always)]
fn add_accesses(
    decoder: &mut Decoder,
    rest: &mut &[u8],
    thread: u32,
    events: &mut Vec<Event>,
    names: &Names,
) -> Result<(), String> {
    while events.len() < BATCH_EVENTS
        && let Some(event) = decoder.next_access(rest)
    {
        check(&event, names)?;
        events.push(Event { thread, ..event });
    }
    Ok(())
}

impl Threads {
    #[inline(always)]
    fn get(&mut self, number: u64, names: &mut Names) -> Result<u32, String> {
        (self.0.get(&number).copied()).map_or_else(|| self.add(number, names), Ok)
    }

    #[cold]
    fn add(&mut self, number: u64, names: &mut Names) -> Result<u32, String> {
        if number >= Event::NOBODY.into() {
            return Err("an event lacks a thread".into());
        }
        let thread = names.thread(Note::thread_key(number).as_bytes())?;
        self.0.insert(number, thread);
        Ok(thread)
    }
}

impl Reader for Recording<'_> {
    fn fill(&mut self, batch: &mut Batch, names: &mut Names) -> Result<Progress, Error> {
        let progress = match self.decoded == self.records.len() {
            true => self.next_block(),
            false => self.decode(batch, names).map(|()| Progress::More),
        };
        batch.positions.resize(batch.events.len(), self.offset);
        progress.map_err(|cause| Error::at(Position::Offset(self.offset), cause))
    }
}
