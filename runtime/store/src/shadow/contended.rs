//! Words that several threads keep using as atomics or locks.
//!
//! Atomic accesses do not race with each other. So while a word has no other kind, each thread
//! keeps its cells of it in read sets of its own, checks nothing and writes no line that others read.
//! A thread gets such a slot only by an access that raced with nothing, and the next plain access
//! takes all the slots back.

use racewarden_engine::{Cell, VectorClock};
use racewarden_sys::cache::scatter;

use super::overflow::{CellSet, SpareLists};
use super::slot::{CONTENDED, READ_SETS, Slot, Value};
use super::{Local, Word};

/// A thread makes a word contended when it has needed a lock for it this often.
const PROMOTION_USES: i32 = 16;

/// How many more times it waits if the word has not stayed contended.
const SETBACK: i32 = 240;

/// A thread has no table until it has needed a lock this often.
const FIRST_USES: usize = 256;

const ENTRY_BITS: u32 = 11;

#[derive(Clone, Copy, Default)]
struct Entry {
    key: usize,
    uses: i32,
    slot: Option<&'static Slot>,
}

/// The atomics that one thread has used lately.
#[derive(Default)]
pub(super) struct Recent {
    entries: Option<Box<[Entry; 1 << ENTRY_BITS]>>,
    uses: usize,
}

/// Tells apart the atomics of a word, and reads from writes.
#[inline(always)]
pub(super) fn variant(access: Cell) -> u8 {
    2 * access.bytes().lowest() as u8 + u8::from(access.is_write())
}

impl Recent {
    #[inline(always)]
    fn entry(&mut self, word: Word, access: Cell) -> Option<(usize, &mut Entry)> {
        let key = word.address() << 7 | (access.to_bits() & (Cell::BYTES | Cell::WRITE)) as usize;
        let index = scatter(key as u64) as usize >> (usize::BITS - ENTRY_BITS);
        Some((key, &mut self.entries.as_mut()?[index]))
    }
}

impl Word {
    #[inline(always)]
    pub(super) fn is_contended(self) -> bool {
        self.primary().write.get().is_contended()
    }

    /// Deals with an atomic access to a contended word, if the thread has a slot for it.
    #[inline(always)]
    pub(super) fn try_contended(self, access: Cell, local: &mut Local, log: impl FnOnce()) -> bool {
        let entry = local.recent.entry(self, access);
        let Some((
            key,
            &mut Entry {
                key: known,
                slot: Some(slot),
                ..
            },
        )) = entry
        else {
            return false;
        };
        if known != key {
            return false;
        }
        let old = slot.get();
        if !old.differs_in_timestamp_at_most(access) {
            return false;
        }
        if old != Value::new(access, 0) {
            log();
            slot.set_cell(access);
        }
        true
    }

    /// Follows an atomic access that took a lock.
    #[inline(always)]
    pub(super) fn count_use(self, access: Cell, clock: &VectorClock, local: &mut Local) {
        let Some((key, entry)) = local.recent.entry(self, access) else {
            return start_counting(&mut local.recent);
        };
        if entry.key != key {
            *entry = Entry {
                key,
                ..Entry::default()
            };
        } else if entry.slot.take().is_some() {
            entry.uses = -SETBACK;
        }
        entry.uses += 1;
        if entry.uses >= PROMOTION_USES || self.is_contended() {
            self.promote(access, clock, local);
        }
    }

    #[cold]
    #[inline(never)]
    fn promote(self, access: Cell, clock: &VectorClock, local: &mut Local) {
        let (mut write, mut slot) = (self.lock(), None);
        if !write.has(READ_SETS) {
            self.wipe_read_sets();
        }
        let is_atomic = |slot: &Slot| slot.get().cell().is_atomic() || slot.get() == Value::EMPTY;
        if (write.is_contended() || !write.is_private() && self.read_set_slots().all(is_atomic))
            && !self.has_racing_cell(write, access, clock)
        {
            write.0 |= CONTENDED;
            slot = Some(local.read_sets.add_atomic(self, access, clock));
        }
        self.primary().write.set(write);
        if let Some((_, entry)) = local.recent.entry(self, access) {
            (entry.slot, entry.uses) = (slot, -SETBACK);
        }
    }

    /// Moves the cells of a contended word from its read sets to its other slots.
    #[cold]
    pub(super) fn demote(self, writes: &mut CellSet, reads: &mut CellSet, lists: &mut SpareLists) {
        for slot in self.read_set_slots() {
            let cell = Value(slot.0.swap(0, std::sync::atomic::Ordering::AcqRel)).cell();
            let cells = if cell.is_write() {
                &mut *writes
            } else {
                &mut *reads
            };
            if !cell.is_empty() {
                cells.add_to_overflow(self, cell, lists);
            }
        }
    }
}

#[inline(never)]
fn start_counting(recent: &mut Recent) {
    recent.uses += 1;
    if recent.uses > FIRST_USES {
        recent.entries = vec![Entry::default(); 1 << ENTRY_BITS].try_into().ok();
    }
}
