//! The general path, which deals with any access to any granule, under the lock of its page.
//!
//! The fast path takes no lock, so the outcome is worked out on a copy of the lanes and each is then
//! exchanged. If one has changed meanwhile, it all starts again: no step loses a cell.

use racewarden_engine::time::Epoch;
use racewarden_engine::{Earlier, ThreadId, VectorClock};
use racewarden_sys::arch::lanes::LANES;

use super::cell::{GRANULE_BYTES, Marks, Mask, WideCell};
use super::fast::CONTENTION_PERIOD;
use super::local::{Cause, Local};
use super::map::{Granule, MARKS_LANE, PageFlag, PageLock, SUMMARY_LANE};
use super::overflow::List;

/// What a granule is to become.
struct Draft<'a> {
    granule: Granule,
    lock: &'a PageLock,
    old: [WideCell; LANES],
    /// Without the marks, and without the summary once the list is open.
    cells: [WideCell; LANES],
    marks: Marks,
    list: Option<List<'a>>,
}

impl<'a> Draft<'a> {
    #[inline(always)]
    fn new(granule: Granule, lock: &'a PageLock) -> Self {
        let old = granule.cells();
        let (mut cells, marks) = (old, Marks::of(old[MARKS_LANE].0));
        if marks.0 != 0 {
            cells[MARKS_LANE] = WideCell::EMPTY;
        }
        let cells = cells.map(|cell| cell.without(0));
        Self {
            granule,
            lock,
            old,
            cells,
            marks,
            list: None,
        }
    }

    /// Opens the list, less the bytes that its summary has lost.
    #[inline(always)]
    fn open_list(&mut self) -> &mut List<'a> {
        if self.list.is_none() {
            let summary = Some(&mut self.cells[SUMMARY_LANE]).filter(|cell| cell.is_summary());
            let mask = summary.map_or(0, |cell| std::mem::replace(cell, WideCell::EMPTY).mask());
            self.list
                .insert(List::of(self.granule, self.lock))
                .retain(|cell| cell.without(!mask));
        }
        self.list.as_mut().expect("it has just been opened")
    }

    /// Drops what a thread's later accesses have subsumed of its listed ones. A race with such a cell is
    /// real, but the one with the later access is reported in its place.
    #[cold]
    fn drop_outdated(&mut self) {
        let cells = || {
            self.cells
                .into_iter()
                .chain(self.list.iter().flat_map(List::cells))
        };
        // Where many threads race, most have one cell each. Counting them by the low bits of their ids keeps
        // the work from growing with the square of their number.
        let (mut counts, bucket) = ([0u8; 256], |cell: WideCell| {
            usize::from(cell.thread().0 as u8)
        });
        for cell in cells().filter(|cell| *cell != WideCell::EMPTY) {
            counts[bucket(cell)] = counts[bucket(cell)].saturating_add(1);
        }
        let all: Vec<WideCell> = cells().filter(|&cell| counts[bucket(cell)] > 1).collect();
        let remainder = |cell: WideCell, &other: &WideCell| match cell.merges_with(other) {
            true => cell,
            false => cell.without_subsumed_in_thread(other),
        };
        self.retain(|cell| {
            if cell.is_summary() {
                cell
            } else {
                all.iter().fold(cell, remainder)
            }
        });
    }

    /// Replaces each cell, in the lanes and in the list if that is open, with what `keep` leaves of it.
    #[inline(always)]
    fn retain(&mut self, mut keep: impl FnMut(WideCell) -> WideCell) {
        for cell in self
            .cells
            .iter_mut()
            .filter(|cell| **cell != WideCell::EMPTY)
        {
            *cell = keep(*cell);
        }
        if let Some(list) = &mut self.list {
            list.retain(keep);
        }
    }

    /// Lets every cell meet `access`. Gives that with the bytes of the cells that have merged with it.
    #[inline(always)]
    fn meet(&mut self, access: WideCell, clock: &VectorClock, local: &mut Local) -> WideCell {
        let (granule, against, mut kept) = (self.granule, self.marks.against(access), access);
        let summary = self.cells[SUMMARY_LANE];
        if summary.is_summary()
            && (against.have_sets() || summary.races_with(access, clock))
            && self
                .open_list()
                .cells()
                .any(|cell| cell.races_with(access, clock))
        {
            self.drop_outdated();
        }
        self.retain(
            #[inline(always)]
            |cell| {
                if cell.merges_with(access) {
                    kept = kept.with_mask(kept.mask() | cell.mask());
                    WideCell::EMPTY
                } else if cell.precedes(access, clock)
                    || cell.with_mask(0) == WideCell::allocation(0)
                {
                    cell.without_subsumed(access)
                } else {
                    if cell.races_with(access, clock) {
                        local.race(granule, access, cell);
                    }
                    cell.without(0)
                }
            },
        );
        if against.have_sets() {
            self.meet_sets(against, access, clock, local);
        }
        kept
    }

    /// Lets the sets meet `access`, and unmarks the bytes for which they hold nothing that still matters.
    #[cold]
    fn meet_sets(
        &mut self,
        marks: Marks,
        access: WideCell,
        clock: &VectorClock,
        local: &mut Local,
    ) {
        let mut needless = Marks(marks.0 & !Marks::objects(Mask::MAX).0);
        for set in self.granule.page_sets(self.lock) {
            let latest = set.latest();
            if access.is_plain_write() && latest.precedes(access, clock) {
                continue;
            }
            set.each_cell(
                self.granule,
                marks.set_bytes(latest.is_atomic()),
                |mut cell| {
                    if cell.precedes(access, clock) {
                        cell = cell.without_subsumed(access);
                    } else if cell.races_with(access, clock) {
                        local.race(self.granule, access, cell);
                    }
                    needless.0 &= !Marks::sets(latest.is_atomic(), cell.mask()).0;
                },
            );
        }
        self.unmark(needless);
    }

    fn unmark(&mut self, marks: Marks) {
        if Marks(self.marks.0 & marks.0).have_sets() {
            self.granule.flag_page(PageFlag::HasStaleSets);
        }
        self.marks.0 &= !marks.0;
    }

    /// Whether `access` should move to a set: it keeps meeting others of its class, or they fill the lanes.
    #[inline(always)]
    fn is_shared(&self, access: WideCell, clock: &VectorClock, is_contended: bool) -> bool {
        let is_peer = |cell: &WideCell| {
            *cell != WideCell::EMPTY
                && !cell.is_plain_write()
                && cell.is_atomic() == access.is_atomic()
                && (cell.is_atomic() || !cell.is_write())
                && !cell.precedes(access, clock)
        };
        let is_full = || !self.cells[..MARKS_LANE].contains(&WideCell::EMPTY);
        !access.is_plain_write()
            && (is_contended && access.is_atomic()
                || self.cells.iter().any(is_peer) && (is_contended || is_full()))
    }

    /// Marks the bytes of `access` for sets. A read takes all that no atomic has along with them.
    #[cold]
    fn mark_for_sets(&mut self, access: WideCell) {
        let is_atomic = access.is_atomic();
        let mask = match is_atomic {
            true => access.mask(),
            false => access.mask() | !(self.marks.set_bytes(true) | self.marks.object_bytes()),
        };
        if self.granule.page_is(PageFlag::HasStaleSets) {
            let sets = self.granule.page_sets(self.lock);
            for set in sets.filter(|set| set.latest().is_atomic() == is_atomic) {
                set.wipe(self.granule, mask & !self.marks.set_bytes(is_atomic));
            }
        }
        self.marks.0 |= Marks::sets(is_atomic, mask).0;
    }

    #[inline(always)]
    fn evict(&mut self, lane: usize) {
        if self.cells[lane] != WideCell::EMPTY {
            self.open_list();
            let cell = std::mem::replace(&mut self.cells[lane], WideCell::EMPTY);
            if cell != WideCell::EMPTY {
                self.open_list().push(cell);
            }
        }
    }

    /// Whether a lane is empty, and not kept for the summary or the marks.
    #[inline(always)]
    fn is_vacant(&self, lane: usize) -> bool {
        self.cells[lane] == WideCell::EMPTY
            && (lane != SUMMARY_LANE || self.list.is_none())
            && (lane != MARKS_LANE || self.marks.0 == 0)
    }

    /// Empties the lanes of the summary and the marks, if they are needed.
    #[inline(always)]
    fn reserve(&mut self) {
        if self.marks.0 != 0 {
            // A cell is stored in its new lane before it leaves the old, which only these two allow.
            match (0..SUMMARY_LANE).find(|&lane| self.is_vacant(lane)) {
                Some(lane) => self.cells.swap(lane, MARKS_LANE),
                None => self.evict(MARKS_LANE),
            }
        }
        if self.list.is_some() {
            self.evict(SUMMARY_LANE);
        }
    }

    /// Gives `cell` a lane. If none is vacant, cells move to the list: the thread's own older ones, which no
    /// access can hit again, or else one that happens before it, or any.
    #[inline(always)]
    fn add(&mut self, cell: WideCell, clock: &VectorClock) {
        self.reserve();
        let vacancy = |draft: &Self| (0..LANES).find(|&lane| draft.is_vacant(lane));
        let lane = vacancy(self).unwrap_or_else(|| {
            self.open_list();
            for lane in 0..LANES {
                let old = self.cells[lane];
                if lane == SUMMARY_LANE
                    || old.thread() == cell.thread() && old.epoch() != cell.epoch()
                {
                    self.evict(lane);
                }
            }
            vacancy(self).unwrap_or_else(|| {
                let lane = usize::from(!self.cells[0].precedes(cell, clock));
                self.evict(lane);
                lane
            })
        });
        self.cells[lane] = cell;
    }

    /// Stores the draft, unless a lane has changed. `by` is any cell of the thread that has `clock`.
    #[inline(always)]
    fn commit(mut self, by: WideCell, clock: &VectorClock) -> Option<[WideCell; LANES]> {
        self.reserve();
        if let Some(list) = &self.list {
            self.cells[SUMMARY_LANE] = list.summary(self.marks, by, clock);
        }
        if self.marks.0 != 0 {
            self.cells[MARKS_LANE] = WideCell(self.marks.0);
        }
        let store = |lane: usize| {
            let (old, new) = (self.old[lane], self.cells[lane]);
            old == new
                || old.mask() == 0 && new == WideCell::EMPTY && old.thread() != ThreadId::NOBODY
                || self.granule.exchange(lane, old.0, new.0)
        };
        [SUMMARY_LANE, 0, 1, MARKS_LANE]
            .into_iter()
            .all(store)
            .then_some(self.cells)
    }
}

impl Granule {
    /// Checks and remembers an access that the fast path has turned down, and leaves what it met in `local`.
    #[inline(always)]
    pub(super) fn update(
        self,
        access: WideCell,
        clock: &VectorClock,
        local: &mut Local,
        log: impl FnOnce(),
    ) {
        let is_new_page = !self.page_is(PageFlag::Used);
        self.use_page();
        if !access.is_write() && self.page_is(PageFlag::Constant) {
            self.exchange(0, WideCell::EMPTY.0, WideCell::CONSTANT.0);
        } else {
            log();
            // A page that is touched in one place only does not pay for its lock.
            let is_first =
                is_new_page && self.is_live(clock) && self.exchange(0, WideCell::EMPTY.0, access.0);
            // An atomic that keeps crowding its neighbours is better off in a set.
            local.contention =
                (local.contention + 8 * u8::from(access.is_atomic())).min(CONTENTION_PERIOD);
            let is_contended = local.contention == CONTENTION_PERIOD && !access.is_plain_write();
            if !is_first
                && (is_contended
                    || self.marks().against(access).0 != 0
                    || !self.spill(access, clock))
            {
                self.update_logged(access, clock, local);
            }
        }
    }

    #[inline(never)]
    fn update_logged(self, access: WideCell, clock: &VectorClock, local: &mut Local) {
        let is_freed = self.cell(0) == WideCell::FREED;
        let lifetime = if is_freed {
            Some(Earlier::Free)
        } else {
            self.check_lifetime(clock)
        };
        if let Some(free @ Earlier::Free) = lifetime {
            return local.note(self, access.mask(), |_| Cause::Conflict(free));
        }
        let is_contended = local.contention == CONTENTION_PERIOD && !access.is_plain_write();
        if is_contended {
            local.contention = 0;
        }
        let lock = self.lock_page();
        if let Some(allocation) = lifetime {
            self.meet_allocation(&lock, access, clock, local, allocation);
        }
        let (stored, marks) = loop {
            let mut draft = Draft::new(self, &lock);
            let kept = draft.meet(access, clock, local);
            if !draft.marks.divert(kept) && draft.is_shared(kept, clock, is_contended) {
                draft.mark_for_sets(kept);
            }
            match draft.marks.divert(kept) {
                true => local.sets.add(self, kept, &lock),
                false => draft.add(kept, clock),
            }
            let marks = draft.marks;
            if let Some(stored) = draft.commit(access, clock) {
                break (stored, marks);
            }
        };
        // Of two threads that come at once, at least one sees the other here.
        for (now, _) in self
            .cells()
            .into_iter()
            .zip(stored)
            .filter(|(now, stored)| now != stored)
        {
            if now.thread() != ThreadId::NOBODY
                && !now.is_summary()
                && now.races_with(access, clock)
            {
                local.race(self, access, now);
            }
        }
        self.note_objects(marks.against(access), access.mask(), local);
    }

    /// Notes those bytes of `mask` that lie in the same words as the objects of `marks`.
    #[inline(always)]
    pub(super) fn note_objects(self, marks: Marks, mask: Mask, local: &mut Local) {
        if marks.object_bytes() != 0 {
            let words = marks
                .object_bytes()
                .to_le_bytes()
                .map(|it| if it == 0 { 0 } else { u8::MAX });
            local.note(self, mask & Mask::from_le_bytes(words), |_| Cause::Mark);
        }
    }

    /// The access does not come after its block's allocation. That is a conflict on bytes that nobody has
    /// written, and the cell that it leaves must not vouch for the others.
    #[cold]
    fn meet_allocation(
        self,
        lock: &PageLock,
        access: WideCell,
        clock: &VectorClock,
        local: &mut Local,
        with: Earlier,
    ) {
        loop {
            let (mut draft, mut unwritten) = (Draft::new(self, lock), Mask::MAX);
            if draft.cells[SUMMARY_LANE].is_summary() {
                draft.open_list();
            }
            draft.retain(|cell| {
                if cell.with_mask(0) == WideCell::allocation(0) {
                    return WideCell::EMPTY;
                }
                unwritten &= if cell.is_plain_write() {
                    !cell.mask()
                } else {
                    Mask::MAX
                };
                cell.without(0)
            });
            if unwritten != 0 {
                local.note(self, access.mask() & unwritten, |_| Cause::Conflict(with));
                draft.open_list().push(WideCell::allocation(unwritten));
            }
            if draft.commit(access, clock).is_some() {
                return;
            }
        }
    }

    /// Checks the write that releasing the memory counts as. The caller sees to the block's allocation and
    /// to the marks, and overwrites the lanes.
    #[cold]
    pub(super) fn check_release(self, write: WideCell, clock: &VectorClock, local: &mut Local) {
        Draft::new(self, &self.lock_page()).meet(write, clock, local);
    }

    /// Changes the granule for no thread in particular.
    fn edit(self, change: impl Fn(&mut Draft<'_>)) {
        let (lock, nobody) = (self.lock_page(), WideCell::EMPTY);
        loop {
            let mut draft = Draft::new(self, &lock);
            change(&mut draft);
            if draft.commit(nobody, &VectorClock::new()).is_some() {
                return;
            }
        }
    }

    /// Forgets all about some of the bytes.
    #[cold]
    pub(super) fn erase(self, mask: Mask, local: &mut Local) {
        self.note_objects(Marks(self.marks().0 & Marks::objects(mask).0), mask, local);
        self.edit(|draft| {
            if draft.cells[SUMMARY_LANE].is_summary() {
                draft.open_list();
            }
            draft.retain(|cell| cell.without(mask));
            draft.unmark(Marks::all(mask));
        });
    }

    /// Whether a plain write to the byte at `address`, or its clearing, would be told of.
    #[inline(always)]
    pub fn is_marked(self, address: usize) -> bool {
        self.marks().object_bytes() >> (address % GRANULE_BYTES) & 1 != 0
    }

    /// Marks the byte at `address`. Clearing it removes the mark.
    pub fn mark(self, address: usize) {
        self.use_page();
        let (old, mark) = (
            self.cell(MARKS_LANE),
            Marks::objects(1 << (address % GRANULE_BYTES)),
        );
        let is_cell = old.thread() != ThreadId::NOBODY && old.mask() != 0;
        if is_cell || !self.exchange(MARKS_LANE, old.0, Marks::of(old.0).0 | mark.0) {
            self.edit(|draft| draft.marks.0 |= mark.0);
        }
    }

    /// Removes the marks of the word at `address`.
    pub fn unmark_word(self, address: usize) {
        let marks = Marks::objects(Mask::from(u8::MAX) << (address % GRANULE_BYTES));
        let old = self.marks().0;
        if old != 0 && !self.exchange(MARKS_LANE, old, old & !marks.0) {
            self.edit(|draft| draft.unmark(marks));
        }
    }

    /// Whether it is plain at a glance that every plain write of `mask` happens before `clock`.
    #[inline(always)]
    pub fn is_written_before(self, mask: Mask, clock: &VectorClock) -> bool {
        let is_before = |lane: usize| {
            let cell = self.cell(lane);
            !cell.is_write()
                || cell.mask() & mask == 0
                || lane == MARKS_LANE && Marks::of(cell.0).0 != 0
                || cell.epoch().happens_before(clock)
        };
        (0..LANES).all(is_before)
    }

    /// Whether a cell of these bytes may have `epoch`.
    pub fn may_have(self, mask: Mask, epoch: Epoch) -> bool {
        let marks = Marks(self.marks().0 & Marks::all(mask).0);
        let may = |cell: &WideCell| match cell.is_summary() {
            true => cell.mask() & mask != 0 || cell.epoch() == epoch,
            false => cell.mask() & mask != 0 && cell.epoch() == epoch,
        };
        marks.have_sets() || self.cells().iter().any(may)
    }
}
