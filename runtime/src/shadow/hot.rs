//! Words that several threads keep using as atomics or locks.
//!
//! Atomic accesses do not race with each other. So while a word has no other kind, each thread
//! keeps its cells of it in sheets of its own, checks nothing and writes no line that others read.
//! A thread gets such a slot only by an access that raced with nothing, and the next plain access
//! takes all the slots back.

use racewarden_engine::{Cell, VectorClock};

use super::side::{List, Side};
use super::slot::{HOT, SHEETS, Slot, Value};
use super::{Local, Word};
use crate::sys::memo::scatter;
use crate::sys::pool::Stash;

/// A thread makes a word hot when it has needed a lock for it this often.
const WARM: i32 = if cfg!(test) { 2 } else { 16 };

/// How many more times it waits if the word has not stayed hot.
const SETBACK: i32 = if cfg!(test) { 0 } else { 240 };

/// A thread has no table until it has needed a lock this often.
const FIRST_USES: usize = if cfg!(test) { 0 } else { 256 };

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
    pub(super) fn is_hot(self) -> bool {
        self.pair().write.get().is_hot()
    }

    /// Deals with an atomic access to a hot word, if the thread has a slot for it.
    #[inline(always)]
    pub(super) fn try_hot(self, access: Cell, local: &mut Local, log: impl FnOnce()) -> bool {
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
        if !old.differs_in_epoch_at_most(access) {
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
    pub(super) fn warm(self, access: Cell, clock: &VectorClock, local: &mut Local) {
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
        if entry.uses >= WARM || self.is_hot() {
            self.take_slot(access, clock, local);
        }
    }

    #[cold]
    #[inline(never)]
    fn take_slot(self, access: Cell, clock: &VectorClock, local: &mut Local) {
        let (mut write, mut slot) = (self.lock(), None);
        if !write.has(SHEETS) {
            self.wipe_sheets();
        }
        let is_atomic = |slot: &Slot| slot.get().cell().is_atomic() || slot.get() == Value::EMPTY;
        if (write.is_hot() || !write.is_private() && self.sheet_slots().all(is_atomic))
            && !self.has_racing_cell(write, access, clock)
        {
            write.0 |= HOT;
            slot = Some(local.sheets.add_atomic(self, access, clock));
        }
        self.pair().write.set(write);
        if let Some((_, entry)) = local.recent.entry(self, access) {
            (entry.slot, entry.uses) = (slot, -SETBACK);
        }
    }

    /// Moves the cells of a hot word from its sheets to its sides.
    #[cold]
    pub(super) fn cool(self, writes: &mut Side, reads: &mut Side, lists: &mut Stash<List>) {
        for slot in self.sheet_slots() {
            let cell = Value(slot.0.swap(0, std::sync::atomic::Ordering::AcqRel)).cell();
            let side = if cell.is_write() {
                &mut *writes
            } else {
                &mut *reads
            };
            if !cell.is_empty() {
                side.add_beyond_pair(self, cell, lists);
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
