//! The locks that one thread holds.

use std::collections::VecDeque;

use crate::lock::LockMode;

/// A lock, from its first use to its end. No id is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LockId(pub u64);

/// A lock held or wanted in some mode. `site` is whatever tells the user where it was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub struct HeldLock<S> {
    pub lock: LockId,
    pub mode: LockMode,
    pub site: S,
}

impl<S> HeldLock<S> {
    /// Whether the two cannot be held by different threads at once.
    #[inline]
    pub fn excludes<T>(&self, other: &HeldLock<T>) -> bool {
        self.lock == other.lock && self.mode.excludes(other.mode)
    }

    /// A hash of the lock and the mode, which is the finaliser of SplitMix64.
    #[inline]
    pub(crate) fn digest(&self) -> u64 {
        let mut bits = self.lock.0 << 1 | self.mode as u64;
        bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ bits >> 31
    }
}

/// A thread's holds, in the order taken. There is no limit on how many.
#[derive(Clone, Debug)]
pub struct HeldLocks<S> {
    holds: VecDeque<HeldLock<S>>,
    digest: u64,
    /// The lock-order graph's node for each of the first so many holds.
    pub(crate) nodes: Vec<u64>,
}

impl<S> Default for HeldLocks<S> {
    fn default() -> Self {
        Self {
            holds: VecDeque::new(),
            digest: 0,
            nodes: Vec::new(),
        }
    }
}

impl<S: Copy> HeldLocks<S> {
    /// How many holds there are.
    #[inline]
    pub fn len(&self) -> usize {
        self.holds.len()
    }

    /// Whether no lock is held.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.holds.is_empty()
    }

    /// The holds after the first `skipped`.
    #[inline]
    pub fn after(&self, skipped: usize) -> impl DoubleEndedIterator<Item = &HeldLock<S>> {
        self.holds.range(skipped..)
    }

    /// The hold at `index`.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&HeldLock<S>> {
        self.holds.get(index)
    }

    /// The newest hold.
    #[inline]
    pub fn last(&self) -> Option<&HeldLock<S>> {
        self.holds.back()
    }

    /// Every hold.
    #[inline]
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &HeldLock<S>> {
        self.holds.iter()
    }

    /// A hash of the locks and their modes, in any order.
    #[inline]
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// The index of a hold that passes `test`. Locks are mostly given up newest or oldest first,
    /// so the search works inwards from both ends.
    #[inline(always)]
    pub fn position(&self, test: impl Fn(&HeldLock<S>) -> bool) -> Option<usize> {
        let len = self.holds.len();
        if self.holds.back().is_some_and(&test) {
            return Some(len - 1);
        }
        let mut inwards = (1..len).map(|step| {
            if step % 2 == 0 {
                len - 1 - step / 2
            } else {
                step / 2
            }
        });
        inwards.find(|&index| test(&self.holds[index]))
    }

    /// Adds a hold.
    #[inline(always)]
    pub fn push(&mut self, hold: HeldLock<S>) {
        self.digest = self.digest.wrapping_add(hold.digest());
        self.holds.push_back(hold);
    }

    /// Takes away the hold at `index`.
    #[inline(always)]
    pub fn remove(&mut self, index: usize) -> Option<HeldLock<S>> {
        let hold = if index + 1 == self.holds.len() {
            self.holds.pop_back()
        } else {
            self.holds.remove(index)
        }?;
        self.digest = match self.holds.is_empty() {
            true => 0,
            false => self.digest.wrapping_sub(hold.digest()),
        };
        self.nodes.truncate(index);
        Some(hold)
    }
}
