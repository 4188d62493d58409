//! The lists of locks that accesses were made under.

use std::num::NonZeroU32;

use indexmap::IndexSet;
use racewarden_engine::{HeldLocks, LockMode, LockSite};
use rustc_hash::FxBuildHasher;

/// One more than the index of a list's last node. With no 0 among its values, a word's access history
/// needs no room for a tag.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct LockList(NonZeroU32);

impl LockList {
    pub(super) const UNKNOWN: Self = Self(NonZeroU32::MAX);
    const EMPTY: Self = Self(NonZeroU32::new(u32::MAX - 1).unwrap());

    fn ending_at(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }
}

impl Default for LockList {
    fn default() -> Self {
        Self::UNKNOWN
    }
}

/// The lists, as a tree. They only serve reports, so past the
/// limits a list is simply unknown.
#[derive(Default)]
pub(super) struct LockLists(IndexSet<(LockList, u64, LockMode), FxBuildHasher>);

impl LockLists {
    const MOST_NODES: usize = 1 << 18;
    const LONGEST: usize = 64;

    #[inline(never)]
    pub(super) fn intern(&mut self, holds: &HeldLocks<LockSite<u32>>) -> LockList {
        if holds.len() > Self::LONGEST {
            return LockList::UNKNOWN;
        }
        let mut list = LockList::EMPTY;
        for hold in holds.iter() {
            let node = (list, hold.site.address as u64, hold.mode);
            list = LockList::ending_at(match self.0.get_index_of(&node) {
                Some(index) => index,
                None if self.0.len() < Self::MOST_NODES => self.0.insert_full(node).0,
                None => return LockList::UNKNOWN,
            });
        }
        list
    }

    /// The locks in the order taken.
    pub(super) fn get(&self, list: LockList) -> Option<Vec<(u64, LockMode)>> {
        let node = |list: LockList| self.0.get_index(list.0.get() as usize - 1);
        let nodes = std::iter::successors(node(list), |child| node(child.0));
        let mut locks: Vec<_> = nodes.map(|node| (node.1, node.2)).collect();
        locks.reverse();
        (list != LockList::UNKNOWN).then_some(locks)
    }
}
