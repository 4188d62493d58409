//! The locks, atomics, barriers and channels of a trace. An object is made on first use. A plain
//! write over its first byte, or the release of its memory, ends it.

use std::collections::BTreeSet;
use std::ops::Range;

use indexmap::IndexMap;
use racewarden_engine::{Channel, LockId, SyncState, WORD_BYTES};
use rustc_hash::FxBuildHasher;

use crate::names::{NAMED, Space};

/// How many counts tell whether a word may have an object.
const FILTER_WORDS: usize = 1 << 16;

pub(super) type Object = SyncState<u32, Attachment>;

/// What only the replay keeps of an object.
#[derive(Default)]
pub(super) struct Attachment {
    /// The threads that are waiting at the barrier, and that it will order.
    pub at_barrier: Vec<u32>,
    /// The channel, for happens-before and for the lockset analysis.
    pub channel: Option<Box<[Channel<u32>; 2]>>,
}

/// Tells which words may have an object.
struct Filter {
    /// How many objects lie in the words with each index.
    counts: Vec<u32>,
    /// A bit for each count that is not 0. Every access looks at these, and they stay in the cache.
    bits: Box<[u64; FILTER_WORDS / 64]>,
}

impl Default for Filter {
    fn default() -> Self {
        Self {
            counts: vec![0; FILTER_WORDS],
            bits: Box::new([0; _]),
        }
    }
}

impl Filter {
    #[inline(always)]
    fn index(address: u64) -> usize {
        address as usize / WORD_BYTES % FILTER_WORDS
    }

    fn count(&mut self, address: u64, change: i32) {
        let index = Self::index(address);
        self.counts[index] = self.counts[index].wrapping_add_signed(change);
        self.bits[index / 64] &= !(1 << (index % 64));
        self.bits[index / 64] |= u64::from(self.counts[index] != 0) << (index % 64);
    }
}

#[derive(Default)]
pub(super) struct Objects {
    by_address: IndexMap<u64, Object, FxBuildHasher>,
    /// The index that was found last. One event asks for its object several times.
    last: usize,
    /// The addresses of those that a write could end.
    in_order: BTreeSet<u64>,
    filter: Filter,
    last_id: u64,
}

impl Objects {
    #[inline(always)]
    fn index_of(&mut self, address: u64) -> Option<usize> {
        if (self.by_address.get_index(self.last)).is_none_or(|(&known, _)| known != address) {
            self.last = self.by_address.get_index_of(&address)?;
        }
        Some(self.last)
    }

    #[inline(always)]
    pub(super) fn existing(&mut self, address: u64) -> Option<&mut Object> {
        let index = self.index_of(address)?;
        Some(&mut self.by_address[index])
    }

    #[inline(always)]
    pub(super) fn at(&mut self, address: u64) -> &mut Object {
        let index = self.index_of(address).unwrap_or_else(|| self.add(address));
        &mut self.by_address[index]
    }

    #[cold]
    fn add(&mut self, address: u64) -> usize {
        if !(Space::Locks.address(0)..NAMED.end).contains(&address) {
            self.filter.count(address, 1);
            self.in_order.insert(address);
        }
        self.last_id += 1;
        let mut object = Object::default();
        object.lock.id_or_insert_with(|| LockId(self.last_id));
        self.by_address.insert_full(address, object).0
    }

    /// Takes away the first object that starts in `bytes`.
    #[inline]
    pub(super) fn remove_first(&mut self, bytes: Range<u64>) -> Option<Object> {
        let address = *self.in_order.range(bytes).next()?;
        self.in_order.remove(&address);
        self.filter.count(address, -1);
        self.by_address.swap_remove(&address)
    }

    /// False only if no object starts in the word that holds `address`.
    #[inline(always)]
    pub(super) fn may_lie_in_word(&self, address: u64) -> bool {
        let index = Filter::index(address);
        self.filter.bits[index / 64] >> (index % 64) & 1 != 0
    }
}
