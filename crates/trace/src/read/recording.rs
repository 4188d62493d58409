//! Racewarden's own recordings. A fault is placed at the offset of its block.

use racewarden_recording::blocks::{self, Chain, HEADER_BYTES, Header};
use racewarden_recording::{Decoder, Event, Note, Operand, Record};
use rustc_hash::FxHashMap;

use super::bytes::Input;
use super::{Batch, Progress, Reader, check_extent};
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
    /// By their numbers in the process.
    threads: FxHashMap<u32, u32>,
}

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
            threads: FxHashMap::default(),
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
                    check_extent(&event)?;
                    names.stack(event.at.into())?;
                    if event.thread != Event::NOBODY || !event.op.may_be_nobodys() {
                        event.thread = thread(&mut self.threads, event.thread.into(), names)?;
                    }
                    if event.op.operand() == Operand::Thread {
                        event.target = thread(&mut self.threads, event.target, names)?.into();
                    }
                    batch.push(event, self.offset);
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
fn thread(known: &mut FxHashMap<u32, u32>, number: u64, names: &mut Names) -> Result<u32, String> {
    if number >= Event::NOBODY.into() {
        return Err("an event lacks a thread".into());
    }
    if let Some(&thread) = known.get(&(number as u32)) {
        return Ok(thread);
    }
    let thread = names.thread(Note::thread_key(number).as_bytes())?;
    known.insert(number as u32, thread);
    Ok(thread)
}

impl Reader for Recording<'_> {
    fn fill(&mut self, batch: &mut Batch, names: &mut Names) -> Result<Progress, Error> {
        let progress = match self.decoded == self.records.len() {
            true => self.next_block(),
            false => self.decode(batch, names).map(|()| Progress::More),
        };
        progress.map_err(|cause| Error::at(Position::Offset(self.offset), cause))
    }
}
