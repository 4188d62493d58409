//! Encodes events and notes, and writes them in blocks.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::{Path, PathBuf};

use racewarden_recording::blocks::{self, Chain};
use racewarden_recording::{Encoder, Event, Note, Op};
use racewarden_store::stacks::StackId;
use racewarden_store::trace::BUFFER;
use racewarden_symbolize::Module;
use racewarden_sys::signals::with_signals_blocked;
use rustc_hash::FxHashMap;

use super::file::File;
use super::names::Names;

/// A block is written when its records are this long.
const BLOCK_BYTES: usize = 128 << 10;

/// How many recent acquires are remembered, and for how many classes of address the releases are
/// counted.
const RECENT: usize = 256;

/// Why the recording is complete as it stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Exit,
    /// By this thread. If it does anything more, the call has failed.
    Exec(u32),
}

pub struct TraceWriter {
    /// The file of the run's first process.
    first: PathBuf,
    file: Option<File>,
    /// Why the file cannot be written.
    pub(super) failure: Option<String>,
    pub(super) ending: Option<Ending>,
    pub(super) names: Names,
    /// The notes with which the child of a fork starts too.
    preamble: Vec<Note>,
    records: Vec<u8>,
    encoder: Encoder,
    chain: Chain,
    /// Each with the count of releases at its time.
    acquires: Vec<Option<(Event, u64)>>,
    releases: Vec<u64>,
    /// The events that have left the buffer, and have yet to be encoded.
    backlog: VecDeque<(Event, StackId)>,
    /// Who opened each descriptor and where, as far as the file says.
    descriptors: FxHashMap<u64, (u32, StackId)>,
}

impl TraceWriter {
    pub(super) fn new(first: PathBuf, preamble: &[Note]) -> Self {
        let mut writer = Self {
            first,
            file: None,
            failure: None,
            ending: None,
            names: Names::new(),
            preamble: preamble.into(),
            records: Vec::new(),
            encoder: Encoder::default(),
            chain: Chain::default(),
            acquires: vec![None; RECENT],
            releases: vec![0; RECENT],
            backlog: VecDeque::new(),
            descriptors: FxHashMap::default(),
        };
        preamble.iter().for_each(|note| writer.note(note));
        writer
    }

    /// Takes a file for this process, and gives its path.
    pub(super) fn open(&mut self) -> Option<&Path> {
        self.file = File::claim(&self.first, &blocks::file_header())
            .inspect_err(|cause| self.failure = Some(failure(&self.first, cause)))
            .ok();
        self.file.as_ref().map(File::path)
    }

    pub(super) fn start_child(&mut self) {
        let mut child = Self::new(std::mem::take(&mut self.first), &self.preamble);
        std::mem::swap(&mut child.names, &mut self.names);
        child.names.start_afresh();

        *self = child;
        with_signals_blocked(|| _ = self.open());
    }

    pub(super) fn note(&mut self, note: &Note) {
        self.encoder.note(note, &mut self.records);
        self.write_if_full();
    }

    pub(super) fn add_modules(&mut self, modules: Vec<Module>, constants: &[Range<usize>]) {
        for note in self.names.add_modules(modules, constants) {
            self.note(&note);
            self.preamble.push(note);
        }
    }

    /// Takes the events that the threads have appended.
    pub(super) fn take_buffer(&mut self) {
        match self.backlog.is_empty() {
            true => {
                self.backlog = BUFFER
                    .lock()
                    .take(std::mem::take(&mut self.backlog).into())
                    .into()
            }
            false => self.backlog.extend(BUFFER.lock().take(Vec::new())),
        }
    }

    /// Encodes the events that have been taken. It stops, and gives false, at one whose stack needs a new
    /// list of modules, unless that is the first and it `has_modules` already.
    pub(super) fn catch_up(&mut self, mut has_modules: bool) -> bool {
        while let Some(&(event, stack)) = self.backlog.front() {
            if !std::mem::take(&mut has_modules) && !self.names.has_modules_of(stack) {
                return false;
            }
            self.backlog.pop_front();
            self.append(event, stack);
        }
        true
    }

    #[inline(always)]
    fn append(&mut self, mut event: Event, stack: StackId) {
        if self.is_repeat(&event, stack) {
            return;
        }
        event.at = self.at(stack);
        self.encoder.event(&event, &mut self.records);
        if self.ending == Some(Ending::Exec(event.thread)) && event.op != Op::Descriptor {
            BUFFER.lock().is_urgent = false;
            self.ending = None;
            self.write();
        }
        self.write_if_full();
    }

    #[inline(always)]
    fn at(&mut self, stack: StackId) -> u32 {
        self.names.id(stack).unwrap_or_else(|| {
            let (id, notes) = self.names.define(stack);
            notes.iter().for_each(|note| self.note(note));
            id
        })
    }

    /// Whether the thread has made this acquire since the last release to its address. A thread that
    /// spins would otherwise fill the disk. Nor is a descriptor introduced twice.
    #[inline(always)]
    fn is_repeat(&mut self, event: &Event, stack: StackId) -> bool {
        let class = (event.target / 4) as usize % RECENT;
        match event.op {
            Op::Release | Op::Unlock | Op::ReadUnlock => self.releases[class] += 1,
            Op::Descriptor => {
                let opening = (event.thread, stack);
                return self.descriptors.insert(event.target, opening) == Some(opening);
            }
            Op::Acquire => {
                let now = Some((*event, self.releases[class]));
                let slot = &mut self.acquires[(class + 17 * event.thread as usize) % RECENT];
                return std::mem::replace(slot, now) == now;
            }
            _ => {}
        }
        false
    }

    /// What other threads do while the process ends is written only for a finding, or if it takes
    /// very long: the end would cut a write short, and with it a complete file.
    #[inline(always)]
    fn write_if_full(&mut self) {
        if self.records.len() >= BLOCK_BYTES
            && (self.ending.is_none() || self.records.len() >= blocks::MOST_BYTES / 2)
        {
            self.write();
        }
    }

    pub(super) fn flush(&mut self) {
        if self.ending.is_none() {
            self.write();
        }
    }

    /// Writes the records, and then the mark of the end if there is one.
    #[inline(never)]
    pub(super) fn write(&mut self) {
        let Some(file) = self.file.as_mut().filter(|_| self.failure.is_none()) else {
            return;
        };
        if self.records.is_empty() && self.ending.is_none() {
            return;
        }
        self.names.stack.run(|| {
            let mut bytes = Vec::new();
            if !self.records.is_empty() {
                self.chain.seal(&self.records, &mut bytes);
            }
            if self.ending.is_some() {
                self.chain.seal(&[], &mut bytes);
            }
            self.failure = (file.append(&bytes).err()).map(|cause| failure(file.path(), &cause));
        });
        self.records.clear();
    }
}

fn failure(path: &Path, cause: &std::io::Error) -> String {
    format!(
        "cannot write the trace {}: {cause}; the run goes on and is checked, but is not recorded \
         any further",
        path.display()
    )
}
