//! What is remembered of each word, and the check of an access against it.

use racewarden_engine::lockset::{Guarded, LocksetState};
use racewarden_engine::{
    AccessHistory, AccessKind, BenignBytes, Bytes, Cell, Conflict, Conflicts, Earlier, Lifetime,
    LockSite, VectorClock,
};
use racewarden_recording::{Event, Flags, Op};

use super::heap::Heap;
use super::lock_lists::LockList;
use super::store::{Store, WORD};
use crate::names::NAMED;
use crate::processor::prefetch;

/// How many events before its own a word starts to load.
pub(super) const AHEAD: usize = 16;

/// Where an access was made, and under which list of locks.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub at: u32,
    pub locks: LockList,
}

/// An earlier access that is a lockset violation with the present one.
pub(super) type Violation = Guarded<LockSite<u32>, u32>;

/// What is remembered of a word. The size decides the speed of a trace with many variables.
#[derive(Clone, Default)]
#[repr(align(32))]
pub(super) struct Word(pub AccessHistory<Place>);

const _: () = assert!(size_of::<Word>() == 32);

/// What the access being checked has run into, apart from races on benign bytes.
#[derive(Default)]
pub(super) struct Met {
    pub conflicts: Conflicts<Place>,
    /// Every race with an earlier access. `conflicts` has just one for each thread's reads and
    /// writes, which may be suppressed or accepted while another is not.
    races: Vec<Conflict<Place>>,
    /// Each range belongs to the block with some [`serial`](Heap::serial_at) number, or to none.
    benign: BenignBytes<Option<u64>>,
}

impl Met {
    /// Whether races on these `bytes` of a word have been declared harmless.
    pub(super) fn is_benign(&self, word: u64, bytes: Bytes, heap: &Heap) -> bool {
        (self.benign).covers(word as usize, bytes, |it| heap.serial_at(it as u64))
    }

    #[inline(never)]
    fn race(&mut self, word: u64, access: Cell, (cell, place): (Cell, Place), heap: &Heap) {
        let shared = cell.overlap(access);
        if !self.is_benign(word, shared, heap) {
            self.conflicts.note_race(word as usize, access, cell, place);
            self.races.push(Conflict {
                address: word as usize + shared.lowest(),
                with: Earlier::Access(cell, place),
            });
        }
    }
}

#[derive(Default)]
pub(super) struct Memory {
    pub histories: Store<Word>,
    pub locksets: Store<LocksetState<LockSite<u32>, u32>>,
    pub met: Met,
    /// The first byte of each variable that has had a race.
    racy: Store<u8>,
    pub racy_variables: u64,
    /// Whether a named variable that has had a race need not be checked any more.
    pub skips_racy: bool,
}

impl Memory {
    /// Starts to load the word of an event that is to come.
    #[inline(always)]
    pub(super) fn fetch(&self, event: Option<&Event>) {
        if let Some(word) = event.and_then(|it| self.histories.probable_word(it.target)) {
            prefetch(word);
        }
    }

    /// Moves all that the access being checked has run into to `all`, in the order of the threads and
    /// then of the addresses. Counts the variables on which it has raced: for each earlier place, the
    /// one with the lowest address.
    pub(super) fn take_conflicts(&mut self, all: &mut Vec<Conflict<Place>>) {
        let is_of_block = |it: &Conflict<Place>| !matches!(it.with, Earlier::Access(..));
        all.append(&mut self.met.races);
        all.extend(self.met.conflicts.drain().filter(is_of_block));
        let place = |it: &Conflict<Place>| match it.with {
            Earlier::Access(_, place) => (it.with.key(), place.at),
            _ => (it.with.key(), 0),
        };
        all.sort_unstable_by_key(|it| (place(it), it.address));
        for races in all.chunk_by(|first, second| place(first) == place(second)) {
            let address = races[0].address as u64;
            if races[0].with != Earlier::Free {
                let (firsts, byte) = (self.racy.word(address), 1 << (address % WORD));
                self.racy_variables += u64::from(*firsts & byte == 0);
                *firsts |= byte;
            }
        }
        all.sort_by_key(|it| (it.with.key(), it.address));
    }

    /// Whether the access at `address` can tell nothing new.
    #[inline(always)]
    pub(super) fn skips(&mut self, address: u64) -> bool {
        self.skips_racy
            && NAMED.contains(&address)
            && (self.racy.existing_word(address)).is_some_and(|firsts| *firsts != 0)
    }

    /// Deals with an access within one word, if it finds nothing and only replaces a cell.
    #[inline(always)]
    pub(super) fn try_update(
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
            || (self.histories.existing_word(event.target)).is_some_and(|Word(history)| {
                (!has_blocks || Lifetime::is_checked_by([history.last_write()], access))
                    && history.try_update(access, place, clock)
            })
    }

    pub(super) fn declare_benign(&mut self, event: &Event, heap: &Heap) {
        let bytes = event.target as usize..(event.target + event.size) as usize;
        (self.met.benign).declare(bytes, |it| heap.serial_at(it as u64));
    }
}

/// What a `read` or `write` event does.
#[inline(always)]
pub(super) fn kind_of(event: &Event) -> AccessKind {
    AccessKind::new(event.op == Op::Write, event.flags.has(Flags::ATOMIC))
}

/// One access, as it goes through its words.
pub(super) struct Check<'a> {
    pub place: Place,
    pub clock: &'a VectorClock,
    pub heap: &'a Heap,
    pub met: &'a mut Met,
}

impl Check<'_> {
    /// Checks the access against a word's block and history, and remembers it.
    #[inline(always)]
    pub(super) fn word(&mut self, word: u64, access: Cell, history: &mut AccessHistory<Place>) {
        if !self.heap.has_blocks() || self.is_in_life(word, access, history) {
            self.races(word, access, history);
        }
    }

    /// Checks the access against a word's history, and remembers it.
    #[inline(always)]
    pub(super) fn races(&mut self, word: u64, access: Cell, history: &mut AccessHistory<Place>) {
        history.access(access, self.place, self.clock, |cell, place| {
            self.met.race(word, access, (cell, place), self.heap)
        });
    }

    /// False in a block that has been freed, where nothing is remembered.
    #[inline(never)]
    fn is_in_life(&mut self, word: u64, access: Cell, history: &AccessHistory<Place>) -> bool {
        // A thread that has written here, and is the only one to have come, has been checked.
        let is_own = |cell: Cell| cell.thread() == access.thread();
        if Lifetime::is_checked_by(history.cells(), access)
            || history.cells().any(Cell::is_write) && history.cells().all(is_own)
        {
            return true;
        }
        let address = word + access.bytes().lowest() as u64;
        let block = self.heap.holding(address);
        let Some(with) = block.and_then(|it| it.lifetime.check(self.clock)) else {
            return true;
        };
        self.met.conflicts.note(address as usize, with);
        with != Earlier::Free
    }
}
