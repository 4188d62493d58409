//! The batches of events that every reader fills.

use std::ops::Range;

use racewarden_recording::{Event, Note};

use crate::error::{Error, Position};
use crate::limits;
use crate::names::{Names, Space};
use crate::table::Key;

/// How many events a batch holds at most.
pub(super) const BATCH_EVENTS: usize = 256;

/// Some events, and then perhaps a note.
#[derive(Default)]
pub(super) struct Batch {
    pub events: Vec<Event>,
    /// The line or offset of each event.
    pub(super) positions: Vec<u64>,
    /// The events whose variables have yet to be looked up: each one's index and key, and where its
    /// name lies in `long_names`.
    unnamed: Vec<(usize, Key, Range<usize>)>,
    long_names: Vec<u8>,
    pub note: Option<Note>,
    pub(super) note_position: u64,
}

impl Batch {
    #[inline(always)]
    pub(super) fn has_room(&self) -> bool {
        self.events.len() < BATCH_EVENTS
            && self.note.is_none()
            && self.long_names.len() < limits::LINE_BYTES
    }

    #[inline(always)]
    pub(super) fn push(&mut self, event: Event, position: u64) {
        self.events.push(event);
        self.positions.push(position);
    }

    /// Gives the next event the variable called `name`. A short `key` needs none.
    #[inline(always)]
    pub(super) fn name_next(&mut self, key: Key, name: &[u8], names: &Names) {
        names.spaces[Space::Variables as usize].fetch(key);
        let start = self.long_names.len();
        if key.is_long() {
            self.long_names.extend(name);
        }
        (self.unnamed).push((self.events.len(), key, start..self.long_names.len()));
    }

    /// Looks the variables up, now that their slots have been loaded.
    pub(super) fn look_up(&mut self, names: &mut Names) {
        let table = &mut names.spaces[Space::Variables as usize];
        for (index, key, name) in self.unnamed.drain(..) {
            let number = table.number_by_key(key, &self.long_names[name]);
            self.events[index].target = Space::Variables.address(number as u64);
        }
        self.long_names.clear();
    }

    pub(super) fn end_with(&mut self, note: Note, position: u64) {
        (self.note, self.note_position) = (Some(note), position);
    }
}

/// Where a reader has got to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    More,
    Complete,
    Truncated,
}

pub(super) trait Reader {
    /// Adds to an empty batch. After an error, the batch holds the events before it.
    fn fill(&mut self, batch: &mut Batch, names: &mut Names) -> Result<Progress, Error>;

    fn position(&self, number: u64) -> Position {
        Position::Offset(number)
    }
}
