//! Accesses: checked for races, for use of the heap outside a block's life, and for locksets.

use std::ops::Range;

use racewarden_engine::lockset::{self, Guarded, LockSet};
use racewarden_engine::time::Epoch;
use racewarden_engine::{AccessHistory, AccessKind, Bytes, Cell, VectorClock, WORD_BYTES};
use racewarden_recording::{ANNOTATED, Event, Flags, Op};

use super::Replay;
use super::heap::Heap;
use super::locks::{LockList, LockSite};
use super::store::Store;
use crate::names::{NAMED, Names};
use crate::processor::prefetch;

const WORD: u64 = WORD_BYTES as u64;

/// How many events before its own a word starts to load.
pub(super) const AHEAD: usize = 16;

/// Where an access was made, and under which list of locks.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Place {
    pub at: u32,
    pub locks: LockList,
}

/// An earlier access that is a lockset violation with the present one.
pub(super) type Violation = Guarded<LockSite, u32>;

/// What an access ran into.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Earlier {
    /// An access that does not happen before it.
    Access(Cell, Place),
    /// The block's allocation, which does not happen before it.
    Allocation,
    /// The block's release.
    Free,
}

/// What is remembered of a word. The size decides the speed of a trace with many variables.
#[derive(Clone, Default)]
#[repr(align(32))]
struct Word(AccessHistory<Place>);

const _: () = assert!(size_of::<Word>() == 32);

#[derive(Default)]
pub(super) struct Memory {
    pasts: Store<Word>,
    disciplines: Store<lockset::LocksetState<LockSite, u32>>,
    /// The bytes of each word on which races are harmless, once there are any.
    pub benign: Option<Store<u8>>,
    /// Those of the access being checked, each with its address.
    pub conflicts: Vec<(u64, Earlier)>,
    /// The first byte of each variable that has had a race.
    racy: Store<u8>,
    pub racy_variables: u64,
    /// Whether nothing more can be learned of a named variable once it has had a race.
    pub skips_racy: bool,
}

impl Memory {
    /// Starts to load the word of an event that is to come.
    #[inline(always)]
    pub(super) fn fetch(&self, event: Option<&Event>) {
        if let Some(word) = event.and_then(|it| self.pasts.probable_word(it.target)) {
            prefetch(word);
        }
    }

    /// The variable that starts at `address` has a race.
    pub(super) fn count_race(&mut self, address: u64) {
        let (firsts, byte) = (self.racy.word(address), 1 << (address % WORD));
        self.racy_variables += u64::from(*firsts & byte == 0);
        *firsts |= byte;
    }

    /// Whether the access at `address` can tell nothing new.
    #[inline(always)]
    fn skips(&mut self, address: u64) -> bool {
        self.skips_racy
            && NAMED.contains(&address)
            && (self.racy.existing_word(address)).is_some_and(|firsts| *firsts != 0)
    }

    /// Deals with an access within one word, if it finds nothing and only replaces a cell.
    #[inline(always)]
    fn try_quietly(
        &mut self,
        event: &Event,
        access: Cell,
        locks: LockList,
        clock: &VectorClock,
        has_blocks: bool,
    ) -> bool {
        let place = Place {
            at: event.at,
            locks,
        };
        self.skips(event.target)
            || (self.pasts.existing_word(event.target)).is_some_and(|Word(past)| {
                (!has_blocks || is_written([past.last_write()], access))
                    && past.try_update(access, place, clock)
            })
    }

    pub(super) fn excuse(&mut self, bytes: Range<u64>) {
        let benign = self.benign.get_or_insert_default();
        benign.each(bytes, |_, covered, excused| *excused |= covered.0);
    }
}

/// One harmless byte of those that two accesses share stands for the rest.
fn is_benign(benign: &mut Option<Store<u8>>, word: u64, shared: Bytes) -> bool {
    (benign.as_mut()).is_some_and(|benign| *benign.word(word) & shared.0 != 0)
}

/// The cell of a thread at `stamp` for an access that lies within one word.
#[inline(always)]
fn short_cell(event: &Event, stamp: Epoch, kind: AccessKind) -> Option<Cell> {
    let (start, end) = (event.target, event.target + event.size);
    let covered = || Bytes::first_of(start as usize, end as usize);
    (start % WORD + event.size <= WORD).then(|| Cell::new(stamp, kind, covered()))
}

/// Whether plain writes among `cells` hold all the bytes of `access`.
#[inline(always)]
fn is_written(cells: impl IntoIterator<Item = Cell>, access: Cell) -> bool {
    let writes = (cells.into_iter()).filter(|it| it.kind() == AccessKind::Write);
    access.bytes().0 & !writes.fold(0, |bytes, cell| bytes | cell.bytes().0) == 0
}

/// Whether what races with a block's allocation has been found without this access: its bytes are
/// written, or its thread alone has been here and has written.
fn vouches_for(past: &AccessHistory<Place>, access: Cell) -> bool {
    is_written(past.cells(), access)
        || past.cells().any(Cell::is_write) && past.cells().all(|it| it.thread() == access.thread())
}

#[inline(always)]
fn is_access(event: &Event) -> bool {
    matches!(event.op, Op::Read | Op::Write)
}

#[inline(always)]
pub(super) fn kind_of(event: &Event) -> AccessKind {
    AccessKind::new(event.op == Op::Write, event.flags.has(Flags::ATOMIC))
}

/// One access, as it goes through its words.
struct Check<'a> {
    place: Place,
    clock: &'a VectorClock,
    conflicts: &'a mut Vec<(u64, Earlier)>,
    benign: &'a mut Option<Store<u8>>,
}

impl Check<'_> {
    #[inline(always)]
    fn word(&mut self, word: u64, access: Cell, past: &mut AccessHistory<Place>, heap: &Heap) {
        if heap.has_blocks() && !self.is_in_life(word, access, past, heap) {
            return;
        }
        self.races(word, access, past);
    }

    #[inline(always)]
    fn races(&mut self, word: u64, access: Cell, past: &mut AccessHistory<Place>) {
        past.access(access, self.place, self.clock, |cell, place| {
            let address = word + cell.overlap(access).lowest() as u64;
            if !is_benign(self.benign, word, cell.overlap(access)) {
                self.conflicts.push((address, Earlier::Access(cell, place)));
            }
        });
    }

    /// False in a block that has been freed, where nothing is remembered.
    #[inline(never)]
    fn is_in_life(
        &mut self,
        word: u64,
        access: Cell,
        past: &AccessHistory<Place>,
        heap: &Heap,
    ) -> bool {
        let address = word + access.bytes().lowest() as u64;
        let fault = (!vouches_for(past, access)).then(|| heap.fault(address, self.clock));
        let fault = fault.flatten();
        self.conflicts.extend(fault.map(|fault| (address, fault)));
        fault != Some(Earlier::Free)
    }
}

impl Replay {
    /// Plays the accesses that `events` starts with, for as long as they are one thread's and find
    /// nothing. Tells how many that was.
    #[inline(always)]
    pub(super) fn play_quiet_accesses(&mut self, events: &[Event]) -> usize {
        let Some(first) = events.first().filter(|it| is_access(it)) else {
            return 0;
        };
        let actor = self.threads.ready(first.thread);
        let Some(actor) = actor.filter(|actor| actor.unlocked.is_none()) else {
            return 0;
        };
        let (locks, stamp) = (
            actor.prepare_access(&mut self.lock_lists),
            actor.clocks.epoch(),
        );
        let (clock, has_blocks) = (actor.clocks.clock(), self.heap.has_blocks());
        let mut count = 0;
        while let Some(event) = events.get(count)
            && is_access(event)
            && event.thread == first.thread
            && !self.objects.may_lie_in_word(event.target)
            && let Some(access) = short_cell(event, stamp, kind_of(event))
            && (self.memory).try_quietly(event, access, locks, clock, has_blocks)
        {
            self.memory.fetch(events.get(count + AHEAD));
            count += 1;
        }
        count
    }

    /// Checks and remembers an access of a thread that is ready.
    #[inline(never)]
    pub(super) fn access(&mut self, event: &Event, kind: AccessKind, names: &Names) {
        let (bytes, skips) = (
            event.target..event.target + event.size,
            self.memory.skips(event.target),
        );
        let actor = self.threads.actor(event.thread);
        let (locks, stamp) = (
            actor.prepare_access(&mut self.lock_lists),
            actor.clocks.epoch(),
        );
        let mut check = Check {
            place: Place {
                at: event.at,
                locks,
            },
            clock: actor.clocks.clock(),
            conflicts: &mut self.memory.conflicts,
            benign: &mut self.memory.benign,
        };
        let (pasts, heap) = (&mut self.memory.pasts, &self.heap);
        let short = short_cell(event, stamp, kind);
        if let Some(cell) = short {
            let word = bytes.start / WORD * WORD;
            if !skips {
                check.word(word, cell, &mut pasts.word(word).0, heap);
            }
        } else {
            pasts.each(bytes.clone(), |word, covered, Word(past)| {
                check.word(word, Cell::new(stamp, kind, covered), past, heap);
            });
        }
        if actor.unlocked.is_some() {
            self.check_locksets(event, kind, names);
        }
        if !self.memory.conflicts.is_empty() {
            self.report_conflicts(event, names);
        }
        if (short.is_none() || self.objects.may_lie_in_word(bytes.start))
            && kind == AccessKind::Write
        {
            self.end_objects(bytes, names);
        }
    }

    /// A plain access that is a data race is remembered, but not reported again.
    #[inline(never)]
    fn check_locksets(&mut self, event: &Event, kind: AccessKind, names: &Names) {
        let actor = self.threads.actor(event.thread);
        let (Some(clocks), AccessKind::Read | AccessKind::Write) = (&actor.unlocked, kind) else {
            return;
        };
        let locks = (actor.lock_set).get_or_insert_with(|| LockSet::of(&actor.holds));
        let is_race = !self.memory.conflicts.is_empty();
        let mut violations: Vec<(u64, Violation)> = Vec::new();
        let bytes = event.target..event.target + event.size;
        self.memory.disciplines.each(bytes, |word, covered, it| {
            let cell = Cell::new(clocks.epoch(), kind, covered);
            let note = |earlier: &Violation| {
                if !is_race
                    && !is_benign(&mut self.memory.benign, word, earlier.cell.overlap(cell))
                    && violations.iter().all(|it| it.1.place != earlier.place)
                {
                    let address = word + earlier.cell.overlap(cell).lowest() as u64;
                    violations.push((address, earlier.clone()));
                }
            };
            it.access(cell, locks, clocks.clock(), || event.at, note);
        });
        for (address, earlier) in violations {
            self.report_violation(event, address, &earlier, names);
        }
    }

    /// Ends the life of some memory. If the event `writes` all of it, its conflicts are left for a
    /// report.
    pub(super) fn wipe(&mut self, bytes: Range<u64>, event: &Event, writes: bool, names: &Names) {
        let Some(actor) = self.threads.find(event.thread).filter(|_| writes) else {
            self.memory.pasts.clear(bytes.clone(), |_, _| {});
            return self.forget_the_rest(bytes, names);
        };
        let cell = Cell::new(actor.clocks.epoch(), AccessKind::Write, Bytes::ALL);
        let mut check = Check {
            place: Place::default(),
            clock: actor.clocks.clock(),
            conflicts: &mut self.memory.conflicts,
            benign: &mut self.memory.benign,
        };
        (self.memory.pasts).clear(bytes.clone(), |word, Word(mut past)| {
            check.races(word, cell, &mut past)
        });
        self.forget_the_rest(bytes, names);
    }

    fn forget_the_rest(&mut self, bytes: Range<u64>, names: &Names) {
        self.memory.disciplines.clear(bytes.clone(), |_, _| {});
        if bytes.end <= ANNOTATED.end - ANNOTATED.start {
            self.end_objects(
                ANNOTATED.start + bytes.start..ANNOTATED.start + bytes.end,
                names,
            );
        }
        self.end_objects(bytes, names);
    }
}
