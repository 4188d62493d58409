//! The locks, atomics, barriers and channels of a trace. An object is made on first use. A plain
//! write over its first byte, or the release of its memory, ends it.

use std::collections::BTreeSet;
use std::ops::Range;

use racewarden_engine::{Atomic, Barrier, Channel, Lock, LockId, VectorClock, WORD_BYTES};
use rustc_hash::FxHashMap;

use super::Replay;
use crate::names::{NAMED, Names, Space};

/// How many counts tell whether a word may have an object.
const FILTER_WORDS: usize = 1 << 16;

pub(super) struct Object {
    pub id: LockId,
    pub atomic: Atomic,
    pub lock: Lock,
    /// How many holds of it threads list, and who took it last.
    pub holds: u32,
    pub taker: u32,
    extras: Option<Box<Extras>>,
}

/// What few objects need. Where there are two of a thing, the second is the lockset analysis's.
#[derive(Default)]
pub(super) struct Extras {
    pub unlocked: Atomic,
    /// It is a lock that orders accesses for the lockset analysis too.
    pub is_monitor: bool,
    /// If it counts the threads of a scope: how far they have got.
    pub scoped_threads: VectorClock,
    /// With the threads that are waiting at it.
    pub barrier: Option<Box<([Barrier; 2], Vec<u32>)>>,
    pub channel: Option<Box<[Channel<u32>; 2]>>,
}

impl Object {
    pub(super) fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }
}

#[derive(Default)]
pub(super) struct Objects {
    by_address: FxHashMap<u64, Object>,
    /// The addresses of those that a write could end.
    in_order: BTreeSet<u64>,
    /// How many of those lie in the words with each index. Empty while there has been none.
    filter: Vec<u32>,
    last_id: u64,
}

fn filter_index(address: u64) -> usize {
    address as usize / WORD_BYTES % FILTER_WORDS
}

impl Objects {
    pub(super) fn existing(&mut self, address: u64) -> Option<&mut Object> {
        self.by_address.get_mut(&address)
    }

    #[inline]
    pub(super) fn at(&mut self, address: u64) -> &mut Object {
        self.by_address.entry(address).or_insert_with(|| {
            if !(Space::Locks.address(0)..NAMED.end).contains(&address) {
                self.filter.resize(FILTER_WORDS, 0);
                self.filter[filter_index(address)] += 1;
                self.in_order.insert(address);
            }
            self.last_id += 1;
            Object {
                id: LockId(self.last_id),
                atomic: Atomic::default(),
                lock: Lock::default(),
                holds: 0,
                taker: 0,
                extras: None,
            }
        })
    }

    /// False only if no object starts in the word that holds `address`.
    #[inline(always)]
    pub(super) fn may_lie_in_word(&self, address: u64) -> bool {
        (self.filter.get(filter_index(address))).is_some_and(|&count| count != 0)
    }
}

impl Replay {
    /// Ends the objects that start in `bytes`.
    #[inline(never)]
    pub(super) fn end_objects(&mut self, bytes: Range<u64>, names: &Names) {
        while let Some(&address) = self.objects.in_order.range(bytes.clone()).next() {
            self.objects.in_order.remove(&address);
            self.objects.filter[filter_index(address)] -= 1;
            let object = self.objects.by_address.remove(&address);
            if let Some((graph, object)) = self.graph.as_mut().zip(object) {
                let found = graph.end(object.id);
                self.report_cycles(found, names);
            }
        }
    }
}
