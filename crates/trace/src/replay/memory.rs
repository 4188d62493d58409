//! Accesses: checked for races, for use of the heap outside a block's life, and for locksets.

use std::ops::Range;

use racewarden_engine::lockset::{self, Guarded, LockSet};
use racewarden_engine::{AccessKind, Bytes, Cell, Past, VectorClock, WORD_BYTES};
use racewarden_recording::{ANNOTATED, Event};

use super::Replay;
use super::heap::Heap;
use super::locks::LockSite;
use super::store::Store;
use crate::names::{NAMED, Names};
use crate::prefetch::prefetch;

const WORD: u64 = WORD_BYTES as u64;

/// Where an access was made, and under which list of locks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Place {
    pub at: u32,
    pub locks: u32,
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

/// What is remembered of a word, in one cache line unless it has many cells.
#[derive(Clone, Default)]
#[repr(align(64))]
struct Word {
    past: Past<Place>,
    /// It is a named variable that has had a race.
    is_racy: bool,
}

#[derive(Default)]
pub(super) struct Memory {
    pasts: Store<Word>,
    disciplines: Store<lockset::Discipline<LockSite, u32>>,
    /// The bytes of each word on which races are harmless, once there are any.
    pub benign: Option<Store<u8>>,
    /// Those of the access being checked, each with its address.
    pub conflicts: Vec<(u64, Earlier)>,
    /// The first byte of each variable with no name that has had a race.
    racy: Store<u8>,
    pub racy_variables: u64,
    /// Whether nothing more can be learned of a named variable once it has had a race.
    pub skips_racy: bool,
}

impl Memory {
    /// Starts to load the word of an event that is to come.
    #[inline(always)]
    pub(super) fn fetch(&self, event: &Event) {
        if let Some(word) = self.pasts.existing_word(event.target) {
            prefetch(word);
        }
    }

    /// The variable that starts at `address` has a race.
    pub(super) fn count_race(&mut self, address: u64) {
        if NAMED.contains(&address) {
            let was_racy = std::mem::replace(&mut self.pasts.word(address).is_racy, true);
            return self.racy_variables += u64::from(!was_racy);
        }
        let (firsts, byte) = (self.racy.word(address), 1 << (address % WORD));
        self.racy_variables += u64::from(*firsts & byte == 0);
        *firsts |= byte;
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

/// Whether what races with a block's allocation has been found without this access: plain writes
/// hold all its bytes, or its thread alone has been here and has written.
fn vouches_for(past: &Past<Place>, access: Cell) -> bool {
    let writes = past.cells().filter(|it| it.kind() == AccessKind::Write);
    let written = writes.fold(0, |bytes, cell| bytes | cell.bytes().0);
    access.bytes().0 & !written == 0
        || past.cells().any(Cell::is_write) && past.cells().all(|it| it.thread() == access.thread())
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
    fn word(&mut self, word: u64, access: Cell, past: &mut Past<Place>, heap: &Heap) {
        if heap.has_blocks() && !self.is_in_life(word, access, past, heap) {
            return;
        }
        self.races(word, access, past);
    }

    #[inline(always)]
    fn races(&mut self, word: u64, access: Cell, past: &mut Past<Place>) {
        past.access(access, self.place, self.clock, |cell, place| {
            let address = word + cell.overlap(access).lowest() as u64;
            if !is_benign(self.benign, word, cell.overlap(access)) {
                self.conflicts.push((address, Earlier::Access(cell, place)));
            }
        });
    }

    /// False in a block that has been freed, where nothing is remembered.
    #[inline(never)]
    fn is_in_life(&mut self, word: u64, access: Cell, past: &Past<Place>, heap: &Heap) -> bool {
        let address = word + access.bytes().lowest() as u64;
        let fault = (!vouches_for(past, access)).then(|| heap.fault(address, self.clock));
        let fault = fault.flatten();
        self.conflicts.extend(fault.map(|fault| (address, fault)));
        fault != Some(Earlier::Free)
    }
}

impl Replay {
    /// Checks and remembers an access of a thread that is ready.
    #[inline(always)]
    pub(super) fn access(&mut self, event: &Event, kind: AccessKind, names: &Names) {
        let bytes = event.target..event.target + event.size;
        let actor = self.threads.actor(event.thread);
        let locks = *(actor.lock_list).get_or_insert_with(|| self.lock_lists.intern(&actor.holds));
        let stamp = actor.clocks.stamp();
        actor.last_access = stamp;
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
        let is_short = bytes.start % WORD + event.size <= WORD;
        if is_short {
            let covered = Bytes::first_of(bytes.start as usize, bytes.end as usize);
            let (word, cell) = (bytes.start / WORD * WORD, Cell::new(stamp, kind, covered));
            let Word { past, is_racy } = pasts.word(word);
            if !(self.memory.skips_racy && *is_racy) {
                check.word(word, cell, past, heap);
            }
        } else {
            pasts.each(bytes.clone(), |word, covered, Word { past, .. }| {
                check.word(word, Cell::new(stamp, kind, covered), past, heap);
            });
        }
        if actor.unlocked.is_some() {
            self.check_locksets(event, kind, names);
        }
        if !self.memory.conflicts.is_empty() {
            self.report_conflicts(event, names);
        }
        if (!is_short || self.objects.may_lie_in_word(bytes.start)) && kind == AccessKind::Write {
            self.end_objects(bytes, names);
        }
    }

    /// The same, out of line.
    #[inline(never)]
    pub(super) fn any_access(&mut self, event: &Event, kind: AccessKind, names: &Names) {
        self.access(event, kind, names);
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
            let cell = Cell::new(clocks.stamp(), kind, covered);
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
        let cell = Cell::new(actor.clocks.stamp(), AccessKind::Write, Bytes::ALL);
        let mut check = Check {
            place: Place { at: 0, locks: 0 },
            clock: actor.clocks.clock(),
            conflicts: &mut self.memory.conflicts,
            benign: &mut self.memory.benign,
        };
        (self.memory.pasts).clear(bytes.clone(), |word, Word { mut past, .. }| {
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
