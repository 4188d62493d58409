//! The cells that a granule has no lane for.
//!
//! They lie in a list, and one *summary* cell stands for them: it has all their bytes, the strongest of
//! their kinds, and an epoch that comes after all of theirs. It is checked and subsumed like any cell, so
//! the list is read only when the summary cannot rule a race out. A listed cell counts only for the bytes
//! that the summary still has.

use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Relaxed, Release};

use racewarden_engine::time::Epoch;
use racewarden_engine::{AccessKind, VectorClock};

use racewarden_sys::arch::lanes::LANES;

use super::cell::{ATOMIC, BYTES, Marks, Mask, SUMMARY, WRITE, WideCell};
use super::map::{Granule, MARKS_LANE, PAGE_GRANULES, PageFlag, PageLock, SUMMARY_LANE};

/// With the word of counts and the allocator's own, a list of this many fills 64 bytes.
const FIRST_CAPACITY: usize = 6;

/// A granule's list. Its memory is a word with its capacity above its length, and then the cells. It stays
/// with the granule until the page is cleared.
pub(super) struct List<'a> {
    granule: Granule,
    home: &'a AtomicPtr<u64>,
    words: &'a mut [u64],
}

impl<'a> List<'a> {
    /// The caller has no other `List` of the granule.
    #[inline(always)]
    pub(super) fn of(granule: Granule, lock: &'a PageLock) -> Self {
        let home = granule.list(lock);
        let start = home.load(Relaxed);
        let words = match start.is_null() {
            true => &mut [],
            // SAFETY: `grow` leaked a slice of this length, and the page's lock keeps others from it.
            false => unsafe {
                std::slice::from_raw_parts_mut(start, 1 + (*start >> u32::BITS) as usize)
            },
        };
        Self {
            granule,
            home,
            words,
        }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.words
            .first()
            .map_or(0, |&counts| counts as u32 as usize)
    }

    #[inline(always)]
    fn set_len(&mut self, len: usize) {
        if let Some(counts) = self.words.first_mut() {
            *counts = *counts >> u32::BITS << u32::BITS | len as u64;
        }
    }

    #[inline(always)]
    pub(super) fn cells(&self) -> impl Iterator<Item = WideCell> {
        self.words
            .iter()
            .skip(1)
            .take(self.len())
            .map(|&bits| WideCell(bits))
    }

    /// Replaces each cell with what `keep` leaves of it.
    #[inline(always)]
    pub(super) fn retain(&mut self, mut keep: impl FnMut(WideCell) -> WideCell) {
        let mut kept = 0;
        for index in 0..self.len() {
            let cell = keep(WideCell(self.words[1 + index]));
            self.words[1 + kept] = cell.0;
            kept += usize::from(cell.mask() != 0);
        }
        self.set_len(kept);
    }

    #[inline(always)]
    pub(super) fn push(&mut self, cell: WideCell) {
        if 1 + self.len() >= self.words.len() {
            self.make_room(cell);
        }
        let len = self.len();
        self.words[1 + len] = cell.0;
        self.set_len(len + 1);
    }

    /// Drops what `newest` and the later cells of its thread subsume, and grows if that frees too little.
    /// A thread's cells of one kind are in order, as far as they share bytes.
    #[inline(never)]
    fn make_room(&mut self, newest: WideCell) {
        let mut later: [Mask; 4] = [0; 4];
        let kind = |cell: WideCell| ((cell.0 & (WRITE | ATOMIC)) / ATOMIC) as usize;
        later[kind(newest)] = newest.mask();
        let len = self.len();
        for bits in self.words.iter_mut().skip(1).take(len).rev() {
            let cell = WideCell(*bits);
            if cell.thread() == newest.thread() {
                *bits &= !u64::from(later[kind(cell)]);
                later[kind(cell)] |= cell.mask();
            }
        }
        self.retain(|cell| cell);
        if 4 * (1 + self.len()) > 3 * self.words.len() {
            self.grow();
        }
    }

    fn grow(&mut self) {
        let (len, capacity) = (self.len(), (2 * self.words.len()).max(FIRST_CAPACITY));
        let larger = Box::leak(vec![0; 1 + capacity].into_boxed_slice());
        larger[..self.words.len()].copy_from_slice(self.words);
        larger[0] = (capacity << u32::BITS | len) as u64;
        self.granule.flag_page(PageFlag::HasLists);
        self.replace(larger);
    }

    fn replace(&mut self, new: &'a mut [u64]) {
        let old = std::mem::replace(&mut self.words, new);
        let start = if self.words.is_empty() {
            null_mut()
        } else {
            self.words.as_mut_ptr()
        };
        self.home.store(start, Release);
        if !old.is_empty() {
            // SAFETY: `grow` leaked it from a box, and nothing refers to it any more.
            drop(unsafe { Box::from_raw(old) });
        }
    }

    /// The cell that stands for the list, as the thread of `access` can make it.
    ///
    /// Its epoch need not cover a cell whose bytes are marked for sets, since whatever conflicts with that
    /// takes the general path anyway. Concurrent readers therefore do not spoil it for each other.
    #[inline(always)]
    pub(super) fn summary(&self, marks: Marks, access: WideCell, clock: &VectorClock) -> WideCell {
        let (mut any, mut all, mut latest) = (0, ATOMIC, Epoch::ORIGIN);
        let (mut is_one_thread, mut are_all_before) = (true, true);
        for cell in self.cells() {
            if marks.divert(cell) {
                (any, all) = (
                    any | WideCell::new(Epoch::ORIGIN, AccessKind::Write, cell.mask()).0,
                    0,
                );
                continue;
            }
            (any, all) = (any | cell.0, all & cell.0);
            is_one_thread &= latest == Epoch::ORIGIN || latest.thread() == cell.thread();
            are_all_before &= cell.precedes(access, clock);
            latest = latest.max(cell.epoch());
        }
        let epoch = match (is_one_thread, are_all_before) {
            (true, _) => latest,
            (false, true) => access.epoch(),
            (false, false) => WideCell::NEVER,
        };
        WideCell(SUMMARY | epoch.to_bits() | any & (WRITE | BYTES) | all).without(0)
    }
}

impl Granule {
    /// Deals with an access that lacks only a lane, if all the granule's cells precede it. Those of earlier
    /// epochs go to the list, as no access can hit them again.
    #[inline(never)]
    pub(super) fn spill(self, access: WideCell, clock: &VectorClock) -> bool {
        let (lock, old) = (self.lock_page(), self.cells());
        let marks = Marks::of(old[MARKS_LANE].0);
        let (mut cells, count) = (old, LANES - usize::from(marks.0 != 0));
        let is_old = |cell: &WideCell| cell.epoch() != access.epoch();
        let is_past = |cell: &WideCell| {
            cell.mask() != 0 && cell.precedes(access, clock) && !cell.merges_with(access)
        };
        let vacancy = (0..count).find(|&lane| lane != SUMMARY_LANE && is_old(&old[lane]));
        let (Some(vacancy), true) = (vacancy, old[..count].iter().all(is_past)) else {
            return false;
        };
        let is_newcomer = old.iter().all(|cell| cell.thread() != access.thread());
        if marks.against(access).0 != 0
            || marks.divert(access)
            || is_newcomer && !self.is_live(clock)
        {
            return false;
        }
        let (mut list, mut summary) = (List::of(self, &lock), WideCell(SUMMARY | ATOMIC));
        list.set_len(if old[SUMMARY_LANE].is_summary() {
            list.len()
        } else {
            0
        });
        for (lane, cell) in cells[..count].iter_mut().enumerate() {
            let left = cell.without_subsumed(access);
            if lane != SUMMARY_LANE && !is_old(cell) {
                *cell = cell.with_mask(left.mask());
                continue;
            }
            *cell = WideCell::vacant(access.epoch());
            if left != WideCell::EMPTY {
                let epoch = match summary.mask() == 0 || summary.thread() == left.thread() {
                    true => summary.epoch().max(left.epoch()),
                    false => access.epoch(),
                };
                summary.0 = SUMMARY
                    | epoch.to_bits()
                    | (summary.0 | left.0) & (WRITE | BYTES)
                    | summary.0 & left.0 & ATOMIC;
                if !left.is_summary() {
                    list.push(left);
                }
            }
        }
        cells[SUMMARY_LANE] = summary;
        cells[vacancy] = access;
        if is_newcomer && !self.exchange(SUMMARY_LANE, old[SUMMARY_LANE].0, summary.0) {
            return false;
        }
        for lane in [SUMMARY_LANE, 0, 1, MARKS_LANE].into_iter().take(count) {
            self.lane(lane).store(cells[lane].0, Release);
        }
        true
    }
}

/// Frees the lists of the page that starts with `first`, in which no granule has a summary.
pub(super) fn free_lists(first: Granule, lock: &PageLock) {
    for index in 0..PAGE_GRANULES {
        let mut list = List::of(first.after(index), lock);
        if !list.words.is_empty() {
            list.replace(&mut []);
        }
    }
    first.unflag_page(PageFlag::HasLists);
}
