//! The records that have not been written yet.

use std::ops::Range;
use std::path::{Path, PathBuf};

use racewarden_recording::blocks::{self, Chain};
use racewarden_recording::{Encoder, Event, Note, Op, Operand};
use racewarden_report::raw::ThreadNumber;
use racewarden_symbolize::Module;
use rustc_hash::{FxHashMap, FxHashSet};

use super::events::on_block;
use super::file::File;
use super::names::Names;
use crate::heap::Block;
use crate::stacks::StackId;
use crate::{descriptors, report};

/// A block is written when its records are this long.
const BLOCK_BYTES: usize = 128 << 10;

/// How many recent acquires are remembered, and for how many classes of address the releases are
/// counted.
const RECENT: usize = 256;

/// Who opened a descriptor, and where, if that was seen.
type Opening = Option<(ThreadNumber, StackId)>;

/// Why the recording is complete as it stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Exit,
    /// By this thread. If it does anything more, the call has failed.
    Exec(u32),
}

pub(crate) struct Tape {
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
    /// In the child of a fork, the heap blocks that its file tells of.
    blocks: Option<FxHashSet<usize>>,
    /// What the file says of each descriptor.
    descriptors: FxHashMap<i32, Opening>,
}

impl Tape {
    pub(super) fn new(first: PathBuf, preamble: &[Note]) -> Self {
        let mut tape = Self {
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
            blocks: None,
            descriptors: FxHashMap::default(),
        };
        preamble.iter().for_each(|note| tape.note(note));
        tape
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
        child.blocks = Some(FxHashSet::default());
        *self = child;
        report::unobserved(|| _ = self.open());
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

    #[inline(always)]
    pub(super) fn append(&mut self, mut event: Event, stack: StackId) {
        if self.is_repeat(&event) {
            return;
        }
        if self.blocks.is_some() {
            self.introduce_block(&event);
        }
        if let Some((number, opened)) = descriptors::at(event.target as usize) {
            self.introduce_descriptor(&event, number, opened);
        }
        event.at = self.at(stack);
        self.encoder.event(&event, &mut self.records);
        if self.ending == Some(Ending::Exec(event.thread)) {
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
    /// spins would otherwise fill the disk.
    #[inline(always)]
    fn is_repeat(&mut self, event: &Event) -> bool {
        let class = (event.target / 4) as usize % RECENT;
        match event.op {
            Op::Release | Op::Unlock | Op::ReadUnlock => self.releases[class] += 1,
            Op::Acquire => {
                let now = Some((*event, self.releases[class]));
                let slot = &mut self.acquires[(class + 17 * event.thread as usize) % RECENT];
                return std::mem::replace(slot, now) == now;
            }
            _ => {}
        }
        false
    }

    #[inline(never)]
    fn introduce_descriptor(&mut self, access: &Event, number: i32, opened: Opening) {
        if matches!(access.op, Op::Read | Op::Write)
            && self.descriptors.insert(number, opened) != Some(opened)
        {
            let mut event = Event::new(Op::Descriptor, access.target, number as u64);
            if let Some((thread, stack)) = opened {
                (event.thread, event.at) = (thread as u32, self.at(stack));
            }
            self.encoder.event(&event, &mut self.records);
        }
    }

    /// The child of a fork tells of a block that it has inherited when it first uses it.
    #[inline(never)]
    fn introduce_block(&mut self, event: &Event) {
        let address = crate::shadow::mappable(event.target as usize, 1).next();
        let Some(block) = address.and_then(Block::holding) else {
            return;
        };
        let is_use = !matches!(event.op.operand(), Operand::Thread | Operand::Nothing)
            && event.op != Op::Forget;
        let is_new = is_use && (self.blocks.as_mut()).is_some_and(|it| it.insert(block.address()));
        // A queued event may be older than the block's present state.
        if !is_new || event.op == Op::Allocate || event.thread == Event::NOBODY {
            return;
        }
        let deeds = [
            (Op::Allocate, Some(block.allocated())),
            (Op::Free, block.freed()),
        ];
        for (op, deed) in deeds.into_iter().filter_map(|(op, it)| Some((op, it?))) {
            let at = self.at(deed.stack);
            let event = Event {
                at,
                ..on_block(op, block, false)
            };
            self.encoder.event(&event, &mut self.records);
        }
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
        self.names.on_own_stack(|| {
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
