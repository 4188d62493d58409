//! Shadow memory: where the engine's cells are kept. Nothing is ever evicted.
//!
//! | Tier | Holds | Module |
//! |---|---|---|
//! | pair | a write and a read for each word | `map` |
//! | second planes | one more of each, paged in when used | `map` |
//! | lists | the other cells of a word whose bytes have different pasts | `side` |
//! | sheets | the reads of further concurrent readers, a private sheet each | `sheets` |
//! | | each thread's accesses to an atomic that many keep using | `hot` |
//!
//! An access is tried against `hit`, then `renewal`, `quick`, `simple` and `update`.
//!
//! # Two threads at the same instant
//!
//! A thread changes a word under its lock bit, unless the word is already its own or it is
//! sweeping a range. If another thread comes to the word between such a load and its store, the
//! two accesses may miss each other and the newcomer's cell may be lost. Cells are whole machine
//! words and side records check their address, so that never invents a race.

pub(crate) mod benign;
pub(crate) mod constants;
mod disciplines;
pub(crate) mod hit;
mod hot;
mod map;
mod objects;
mod quick;
mod range;
mod renewal;
mod sheets;
mod side;
mod simple;
mod slot;
#[cfg(test)]
mod tests;
mod update;

use std::ops::Range;

use racewarden_engine::{AccessKind, Bytes, Cell, ThreadClocks, VectorClock, WORD_BYTES};

pub(crate) use disciplines::POOL as DISCIPLINE_POOL;
pub(crate) use map::{CHUNK_BITS, CHUNKS, Pair, Word, overlaps_shadow};
pub(crate) use objects::{
    Clocks, HeldObject, Object, POOL as OBJECT_POOL, address_of_key, annotation_key,
};
pub(crate) use range::{Afterwards, claim, discard, forget, mark_used, release};
pub(crate) use renewal::Reading;
pub(crate) use sheets::Sheets;
pub(crate) use side::POOL as LIST_POOL;

use crate::locks::LockFacts;
use crate::sys::pool::Stash;

/// What an access ran into, at `address`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Conflict {
    pub address: usize,
    pub with: Earlier,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Earlier {
    /// An access that does not happen before this one.
    Access(Cell),
    /// The block's allocation, which does not happen before this access.
    Allocation,
    /// The block's release.
    Free,
    /// A lock that was there, and that the access has ended.
    Lock { facts: LockFacts, is_freed: bool },
}

/// The conflicts of the access being checked.
#[derive(Default)]
pub(crate) struct Conflicts(pub Vec<Conflict>);

impl Conflicts {
    /// Whether the access itself is at fault.
    pub(crate) fn has_race(&self) -> bool {
        self.0
            .iter()
            .any(|conflict| !matches!(conflict.with, Earlier::Lock { .. }))
    }

    /// Notes the first conflict with each thread's reads and writes. A long range would otherwise
    /// give one for every word.
    #[cold]
    fn note(&mut self, word: Word, bytes: Bytes, with: Earlier) {
        let party = |earlier: Earlier| match earlier {
            Earlier::Access(cell) => Ok((cell.thread(), cell.is_write())),
            other => Err(other),
        };
        let address = word.address() + bytes.lowest();
        // The tests ask for every byte.
        if cfg!(test) || self.0.iter().all(|known| party(known.with) != party(with)) {
            self.0.push(Conflict { address, with });
        }
    }

    #[inline]
    fn race(&mut self, word: Word, access: Cell, earlier: Cell) {
        if !benign::covers(word.address(), access.overlap(earlier)) {
            self.note(word, access.overlap(earlier), Earlier::Access(earlier));
        }
    }
}

/// One thread's private part of the shadow.
pub(crate) struct Local {
    pub conflicts: Conflicts,
    pub sheets: Sheets,
    recent: hot::Recent,
    lists: Stash<side::List>,
    objects: Stash<Object>,
    disciplines: Stash<disciplines::Record>,
}

impl Default for Local {
    fn default() -> Self {
        Self {
            conflicts: Conflicts::default(),
            sheets: Sheets::default(),
            recent: hot::Recent::default(),
            lists: Stash::new(&LIST_POOL),
            objects: Stash::new(&OBJECT_POOL),
            disciplines: Stash::new(&DISCIPLINE_POOL),
        }
    }
}

/// The words of a non-empty range, with the bytes of each that lie in it.
#[inline(always)]
pub(crate) fn words_of(bytes: Range<usize>) -> impl Iterator<Item = (Word, Bytes)> {
    let mut next = bytes.start;
    std::iter::from_fn(move || {
        let start = next;
        next = (start | (WORD_BYTES - 1)) + 1;
        (start < bytes.end).then(|| (Word::at(start), Bytes::first_of(start, bytes.end)))
    })
}

/// The part of `size` bytes at `address` that a program can have mapped.
#[inline(always)]
pub(crate) fn mappable(address: usize, size: usize) -> Range<usize> {
    const END: usize = 1 << crate::arch::ADDRESS_BITS;
    address.min(END)..address.saturating_add(size).min(END)
}

/// Checks and remembers an access of any length, and leaves its conflicts in `local`.
///
/// `log` is called before any cell that the access leaves can be seen, perhaps more than once, and
/// not at all if the shadow already stands for the access.
#[inline(always)]
pub(crate) fn access(
    bytes: Range<usize>,
    kind: AccessKind,
    thread: &ThreadClocks,
    local: &mut Local,
    mut log: impl FnMut(),
) {
    if bytes.len() > range::SHORT_BYTES {
        return range::access(bytes, kind, thread, local, &mut log);
    }
    for (word, bytes) in words_of(bytes) {
        word.access(
            Cell::new(thread.stamp(), kind, bytes),
            thread,
            local,
            &mut log,
        );
    }
}

/// Does what [`access`] would to the first words of a short plain access, for as long as their pairs
/// need a renewal at most. Tells how many bytes that was.
#[inline(always)]
pub(crate) fn access_lightly(
    address: usize,
    size: usize,
    kind: AccessKind,
    thread: &ThreadClocks,
    mut log: impl FnMut(),
) -> usize {
    const MOST_BYTES: usize = 96;
    let Some(word) = Word::existing(address).filter(|_| (1..=MOST_BYTES).contains(&size)) else {
        return 0;
    };
    let (stamp, clock) = (thread.stamp(), thread.clock());
    let mut bytes = Bytes::first_of(address, address + size);
    let (mut done, mut end) = (0, WORD_BYTES - address % WORD_BYTES);
    for pair in word.pairs_on() {
        let access = Cell::new(stamp, kind, bytes);
        if !pair.stands_for(access) {
            let Some(renewal) = pair.renewal(access, clock) else {
                break;
            };
            log();
            renewal.apply();
        }
        if end >= size {
            return size;
        }
        (bytes, done, end) = (Bytes::first_of(0, size - end), end, end + WORD_BYTES);
    }
    done
}

impl Word {
    /// Deals with an access that needs no lock, or changes nothing.
    #[inline(always)]
    pub(crate) fn try_lightly(
        self,
        access: Cell,
        clock: &VectorClock,
        local: &mut Local,
        log: impl FnOnce(),
    ) -> bool {
        match access.is_atomic() && self.is_hot() {
            true => self.try_hot(access, local, log),
            false => self.pair().stands_for(access) || self.try_quickly(access, clock, log),
        }
    }

    #[inline(always)]
    pub(crate) fn access(
        self,
        access: Cell,
        thread: &ThreadClocks,
        local: &mut Local,
        mut log: impl FnMut(),
    ) {
        let clock = thread.clock();
        if !self.try_lightly(access, clock, local, &mut log) {
            self.access_heavily(access, clock, local, log);
        }
    }

    /// Deals with an access that [`try_lightly`](Self::try_lightly) turned down.
    #[inline(always)]
    pub(crate) fn access_heavily(
        self,
        access: Cell,
        clock: &VectorClock,
        local: &mut Local,
        log: impl FnMut(),
    ) {
        self.update(access, clock, local, log);
        if access.is_atomic() {
            self.warm(access, clock, local);
        }
    }
}
