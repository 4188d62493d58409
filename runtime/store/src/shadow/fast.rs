//! The fast path: an access that races with nothing, and has a lane or a set to go to.
//!
//! It is the engine's `Cell::check_and_update` on four cells at once. It takes no lock and allocates nothing.
//!
//! A lane whose cell has no bytes is *vacant*, and still names a thread. A granule is a thread's *own* if all
//! four lanes name that thread, and then there is nothing to check.

use std::sync::atomic::Ordering;

use racewarden_engine::{AccessKind, Earlier, ThreadId, VectorClock};
use racewarden_sys::arch::lanes::{LANES, LaneSet, Simd, Vector};

use super::cell::{ATOMIC, BYTES, EPOCH, Marks, Mask, SUMMARY, THREAD, WRITE, WideCell};
use super::local::Local;
use super::map::{Granule, MARKS_LANE, PageFlag};
use crate::blocks::Span;

const ALL_LANES: LaneSet = (1 << LANES) - 1;

/// A thread sends one in this many of its contended changes to the general path, which moves the bytes to
/// sets. So the more a word is fought over, the sooner that happens.
pub(super) const CONTENTION_PERIOD: u8 = 64;

/// A granule's lanes as they were at one moment, and an access that has come to them.
#[derive(Clone, Copy)]
pub struct View<S: Simd> {
    simd: S,
    cells: S::Vector,
    /// The access's cell in every lane.
    new: S::Vector,
    is_write: bool,
    is_atomic: bool,
}

impl<S: Simd> View<S> {
    /// `new` has the cell of an access of this `kind` in every lane.
    #[inline(always)]
    pub fn new(simd: S, cells: S::Vector, new: S::Vector, kind: AccessKind) -> Self {
        let kind = WideCell::new(WideCell::NEVER, kind, 0);
        Self {
            simd,
            cells,
            new,
            is_write: kind.is_write(),
            is_atomic: kind.is_atomic(),
        }
    }

    /// All ones in the lanes of `vector` that have none of `bits`.
    #[inline(always)]
    fn lacking(self, vector: S::Vector, bits: u64) -> S::Vector {
        (vector & self.simd.splat(bits)).equals(self.simd.splat(0))
    }

    /// All ones in the lanes whose `bits` are as in the access.
    #[inline(always)]
    fn alike(self, bits: u64) -> S::Vector {
        self.lacking(self.cells ^ self.new, bits)
    }

    /// Whether a cell subsumes the access, so that it changes nothing.
    #[inline(always)]
    pub fn is_hit(self) -> bool {
        let kinds = if self.is_write { 0 } else { WRITE } | if self.is_atomic { ATOMIC } else { 0 };
        let ignored = self.simd.splat(BYTES).without(self.new) | self.simd.splat(kinds);
        (self.cells | ignored).equals(self.new | ignored).lanes() != 0
    }

    #[inline(always)]
    pub fn is_own(self) -> bool {
        (self.cells ^ self.new).is_disjoint(self.simd.splat(THREAD))
    }

    /// The cells once the access is among them, and the lanes that it may have gone to, of which it took
    /// the first. `before` has all ones in lanes that precede it, and only `usable` lanes hold cells.
    #[inline(always)]
    fn with_access(self, before: S::Vector, usable: LaneSet) -> (S::Vector, LaneSet) {
        let Self {
            simd, cells, new, ..
        } = self;
        let weaker = match (self.is_write, self.is_atomic) {
            (true, false) => before,
            (true, true) => before & self.alike(ATOMIC),
            (false, false) => before & self.alike(WRITE),
            (false, true) => before & self.alike(WRITE | ATOMIC),
        };
        let left = cells.without(weaker & new & simd.splat(BYTES));
        let same = self.alike(!BYTES);
        match same.lanes() {
            0 => {
                let vacant = self.lacking(left, BYTES).lanes() & usable;
                (left.blend(new, simd.select_first(vacant)), vacant)
            }
            lanes => (left | new & same, lanes),
        }
    }

    /// What the access makes of a granule that [`is_own`](Self::is_own), if there is a lane for it.
    #[inline(always)]
    pub fn own_cells(self) -> Option<S::Vector> {
        let (cells, lanes) = self.with_access(self.simd.splat(u64::MAX), ALL_LANES);
        (lanes != 0).then_some(cells)
    }

    /// The lanes that hold cells of other threads.
    #[inline(always)]
    fn foreign(self, marks: Marks) -> LaneSet {
        usable(marks) & !(self.lacking(self.cells, BYTES) | self.alike(THREAD)).lanes()
    }

    /// The lanes that have any of the access's bytes.
    #[inline(always)]
    fn overlapping(self) -> LaneSet {
        !self.lacking(self.cells & self.new, BYTES).lanes()
    }

    /// The lanes whose kinds conflict with the access's.
    #[inline(always)]
    fn conflicting(self) -> LaneSet {
        let lanes_of = |same: S::Vector| !same.lanes();
        match (self.is_write, self.is_atomic) {
            (true, false) => ALL_LANES,
            (true, true) => lanes_of(self.alike(ATOMIC)),
            (false, false) => lanes_of(self.alike(WRITE)),
            (false, true) => lanes_of(self.alike(WRITE) | self.alike(ATOMIC)),
        }
    }

    /// All ones in the lanes whose epochs do not happen before `clock`, whatever else they hold.
    #[inline(always)]
    fn later_than(self, clock: &VectorClock) -> S::Vector {
        let entries = clock.entries();
        // SAFETY: a timestamp has the layout of its integer.
        let entries = unsafe { std::slice::from_raw_parts(entries.as_ptr().cast(), entries.len()) };
        (self.cells & self.simd.splat(EPOCH)).exceeds_entries(entries)
    }

    /// Those of `lanes` that do not happen before `clock`.
    #[inline(always)]
    fn unordered(self, lanes: LaneSet, clock: &VectorClock) -> LaneSet {
        lanes & self.later_than(clock).lanes()
    }

    /// The cells with the access among them, if its thread has been here, all the cells precede it and no mark
    /// bears on it. The vacant lanes become the thread's.
    #[inline(always)]
    pub fn ordered_cells(self, clock: &VectorClock) -> Option<S::Vector> {
        let Self {
            simd, cells, new, ..
        } = self;
        let marks = cells & self.lacking(cells, THREAD) & simd.select(1 << MARKS_LANE);
        let (usable, bytes) = (marks.equals(simd.splat(0)), new & simd.splat(BYTES));
        let is_plain_write = self.is_write && !self.is_atomic;
        let bearing = bytes.shifted::<{ Marks::ATOMICS as i32 }>()
            | if self.is_write || !self.is_atomic {
                bytes.shifted::<{ Marks::READERS as i32 }>()
            } else {
                simd.splat(0)
            }
            | if is_plain_write { bytes } else { simd.splat(0) };
        let unordered = self.later_than(clock) & usable & cells & simd.splat(BYTES);
        let obstacles = unordered | marks & bearing;
        (obstacles.is_disjoint(obstacles) && self.alike(THREAD).lanes() != 0).then_some(())?;
        let (cells, lanes) = self.with_access(usable, usable.lanes());
        (lanes != 0).then(
            #[inline(always)]
            || {
                cells.blend(
                    new & simd.splat(THREAD),
                    self.lacking(cells, BYTES) & usable,
                )
            },
        )
    }

    /// Whether a lane names the thread, or one of the `foreign` lanes is a plain write of all the access's
    /// bytes. What races with the block's allocation then races with that.
    #[inline(always)]
    fn vouches_for_block(self, foreign: LaneSet) -> bool {
        let wanted = self.new & self.simd.splat(BYTES) | self.simd.splat(WRITE);
        let covering = (self.cells & (wanted | self.simd.splat(SUMMARY | ATOMIC))).equals(wanted);
        self.alike(THREAD).lanes() | covering.lanes() & foreign != 0
    }

    /// The cells with the access among them, and the lanes that it may have taken. It races with none of the
    /// `unordered` ones.
    ///
    /// The next access may wait for these cells, so they depend on branches, which the processor guesses, and
    /// not on sets of lanes, which take long to go to a register and back.
    #[inline(always)]
    fn with_checked_access(self, marks: Marks, unordered: LaneSet) -> Option<(S::Vector, LaneSet)> {
        let (cells, lanes) = match (unordered, marks.0) {
            (0, 0) => self.with_access(self.simd.splat(u64::MAX), ALL_LANES),
            (0, _) => self.with_access(self.simd.select(ALL_LANES >> 1), ALL_LANES >> 1),
            _ => self.with_access(self.simd.select(usable(marks) & !unordered), usable(marks)),
        };
        (lanes != 0).then_some((cells, lanes))
    }

    /// `cells`, whose vacant lanes have become the thread's if that makes them all its own.
    #[inline(always)]
    fn taken_over(self, cells: S::Vector, marks: Marks) -> S::Vector {
        let vacant = self.lacking(cells, BYTES);
        if marks.0 == 0 && (vacant | self.lacking(cells ^ self.new, THREAD)).lanes() == ALL_LANES {
            std::hint::cold_path();
            return cells.blend(self.new & self.simd.splat(THREAD), vacant);
        }
        cells
    }

    /// The lanes of other threads that do not precede the access, unless it races with one.
    #[inline(always)]
    fn concurrent(self, foreign: LaneSet, clock: &VectorClock) -> Option<LaneSet> {
        let unordered = self.unordered(foreign, clock);
        (unordered == 0 || unordered & self.overlapping() & self.conflicting() == 0)
            .then_some(unordered)
    }

    /// Those of the `foreign` lanes whose accesses would go to the same class of set.
    #[inline(always)]
    fn peers(self, foreign: LaneSet) -> LaneSet {
        match (self.is_write, self.is_atomic) {
            (true, false) => 0,
            (false, false) => self.alike(WRITE | ATOMIC).lanes() & foreign,
            (_, true) => self.alike(ATOMIC).lanes() & foreign,
        }
    }

    /// Whether the access would take a lane, and not merge with the cell in one.
    #[inline(always)]
    fn needs_lane(self) -> bool {
        self.alike(!BYTES).lanes() == 0
    }

    /// What a long access makes of these cells, if that needs no set and no list. `is_live` tells whether
    /// the thread may use the block.
    #[inline(always)]
    pub(super) fn swept_cells(
        self,
        access: WideCell,
        clock: &VectorClock,
        is_live: impl FnOnce() -> bool,
    ) -> Option<S::Vector> {
        if self.is_own() {
            return self.own_cells();
        }
        let marks = Marks::of(self.cells.words()[MARKS_LANE]);
        (marks.against(access).0 == 0 && !marks.divert(access)).then_some(())?;
        let foreign = self.foreign(marks);
        let unordered = self.concurrent(foreign, clock)?;
        let (cells, lanes) = self.with_checked_access(marks, unordered)?;
        let crowds = lanes == 1 << MARKS_LANE && self.peers(unordered) != 0 && self.needs_lane();
        (!crowds && (self.vouches_for_block(foreign & self.overlapping()) || is_live()))
            .then_some(())?;
        Some(self.taken_over(cells, marks))
    }

    /// Whether every cell happens before `clock`.
    #[inline(always)]
    pub(super) fn is_all_before(self, marks: Marks, clock: &VectorClock) -> bool {
        self.unordered(self.foreign(marks), clock) == 0
    }
}

/// The lanes that are for cells.
#[inline(always)]
fn usable(marks: Marks) -> LaneSet {
    ALL_LANES >> u32::from(marks.0 != 0)
}

impl Granule {
    #[inline(always)]
    pub fn view<S: Simd>(self, simd: S, access: WideCell) -> View<S> {
        View::new(
            simd,
            simd.load(self.shared()),
            simd.splat(access.0),
            access.kind(),
        )
    }

    /// Whether nothing can write here, so that reads need not be remembered.
    #[inline(always)]
    pub fn is_constant(self) -> bool {
        self.cell(0) == WideCell::CONSTANT
    }

    /// Whether such an access belongs in its thread's set.
    #[inline(always)]
    pub fn diverts(self, access: WideCell) -> bool {
        self.marks().divert(access)
    }

    /// Whether the thread's set already subsumes an access that the granule [`diverts`](Self::diverts).
    #[inline(always)]
    pub fn is_in_set(self, access: WideCell, local: &mut Local) -> bool {
        (local.sets.find(self, access)).is_some_and(|set| set.holds(self, access))
    }

    /// What stands against an access to bytes that no cell says were written: the allocation of
    /// their block if `clock` has not seen it, or its release.
    #[inline(always)]
    pub(super) fn check_lifetime(self, clock: &VectorClock) -> Option<Earlier> {
        Span::at(self.address())?
            .lifetime_at(self.address())
            .check(clock)
    }

    /// Whether a thread at `clock` may put the first cell here.
    #[inline(always)]
    pub(super) fn is_live(self, clock: &VectorClock) -> bool {
        self.page_is(PageFlag::Used)
            && !self.page_is(PageFlag::Constant)
            && self.check_lifetime(clock).is_none()
    }

    /// Deals with any access that the fast path can, and tells whether it has. `try_log` comes before any
    /// change, and may refuse.
    #[inline(always)]
    pub fn try_update<S: Simd>(
        self,
        simd: S,
        access: WideCell,
        clock: &VectorClock,
        local: &mut Local,
        try_log: impl FnOnce() -> bool,
    ) -> bool {
        let view = self.view(simd, access);
        if view.is_hit() {
            true
        } else if let Some(cells) = view.is_own().then(
            #[inline(always)]
            || view.own_cells(),
        ) {
            cells.is_some_and(
                #[inline(always)]
                |cells| self.store_if(try_log(), cells),
            )
        } else if !access.is_write() && self.is_constant() {
            true
        } else if self.diverts(access) {
            self.try_update_set(view, access, clock, local, try_log)
        } else if let Some(cells) = view.ordered_cells(clock) {
            self.store_if(try_log(), cells)
        } else {
            self.try_update_lanes(view, access, clock, local, try_log)
        }
    }

    #[inline(always)]
    fn store_if(self, is_logged: bool, cells: impl Vector) -> bool {
        if is_logged {
            cells.store(self.shared());
        }
        is_logged
    }

    /// Does what [`try_update`](Self::try_update) would for an access that the granule [`diverts`](Self::diverts).
    #[inline(always)]
    pub fn try_update_set<S: Simd>(
        self,
        view: View<S>,
        access: WideCell,
        clock: &VectorClock,
        local: &mut Local,
        try_log: impl FnOnce() -> bool,
    ) -> bool {
        let Some(set) = local.sets.find(self, access) else {
            return false;
        };
        if set.holds(self, access) {
            return true;
        }
        let met = (ALL_LANES >> 1) & view.overlapping() & view.conflicting();
        self.marks().against(access).0 == 0
            && view.unordered(met, clock) == 0
            && (view.vouches_for_block(met) || self.is_live(clock))
            && try_log()
            && set.add::<false>(self, access)
    }

    /// Marks the granule for sets at a thread's first read, if it has a set for the page already and nothing
    /// there has had to leave the sets. Such a page is a table that all read. `last` is the last lane.
    #[inline(always)]
    fn joins_sets(self, last: u64, access: WideCell, local: &mut Local) -> bool {
        access.kind() == AccessKind::Read
            && self.page_is(PageFlag::HasSets)
            && !self.page_is(PageFlag::HasStaleSets)
            && (last == 0 || last & THREAD != 0 && last & BYTES == 0)
            && self.cell(0).is_plain_write() & (self.cell(0).thread() != ThreadId::NOBODY)
            && local.sets.find(self, access).is_some()
            && self.exchange(MARKS_LANE, last, Marks::sets(false, Mask::MAX).0)
    }

    /// Does what [`try_update`](Self::try_update) would for any other access that is no hit,
    /// to a granule that is neither its own nor constant.
    #[inline(always)]
    pub fn try_update_lanes<S: Simd>(
        self,
        view: View<S>,
        access: WideCell,
        clock: &VectorClock,
        local: &mut Local,
        try_log: impl FnOnce() -> bool,
    ) -> bool {
        let old = view.cells.words();
        let (marks, named) = (Marks::of(old[MARKS_LANE]), view.alike(THREAD).lanes());
        let foreign = view.foreign(marks);
        let (0, Some(unordered)) = (marks.against(access).0, view.concurrent(foreign, clock))
        else {
            return false;
        };
        if named == 0 && self.joins_sets(old[MARKS_LANE], access, local) {
            return self.try_update_set(view, access, clock, local, try_log);
        }
        let Some((cells, lanes)) = view.with_checked_access(marks, unordered) else {
            return false;
        };
        if view.peers(unordered) != 0 && view.needs_lane() {
            // A write moves the program's own cache line, and the shadow's goes along at little cost.
            let is_reread = named != 0 && !access.is_write();
            local.contention = (local.contention + u8::from(is_reread)).min(CONTENTION_PERIOD);
            // Who gets the last lane is for the general path to say.
            if local.contention == CONTENTION_PERIOD || lanes == 1 << MARKS_LANE {
                return false;
            }
        }
        if !((named != 0 || view.vouches_for_block(foreign) || self.is_live(clock)) && try_log()) {
            return false;
        }
        // A thread stores over its own lanes, and over all if it has been here and no other is.
        let (lane, new) = (lanes.trailing_zeros() as usize % LANES, cells.words());
        if named == 0 || unordered != 0 && named >> lane & 1 == 0 {
            if !self.exchange(lane, old[lane], new[lane]) {
                return false;
            }
            // Of two threads that come at once, at least one sees the other here.
            if named == 0 && (1..LANES).any(|step| self.cell(lane ^ step).0 != old[lane ^ step]) {
                self.exchange(lane, new[lane], old[lane]);
                return false;
            }
        }
        if unordered == 0 {
            view.taken_over(cells, marks).store(self.shared());
            return true;
        }
        let mut changed = ALL_LANES & !(cells.equals(view.cells).lanes() | 1 << lane & !named);
        while changed != 0 {
            let lane = changed.trailing_zeros() as usize % LANES;
            match named >> lane & 1 != 0 {
                true => self.lane(lane).store(new[lane], Ordering::Release),
                false => _ = self.exchange(lane, old[lane], new[lane]),
            }
            changed &= changed - 1;
        }
        true
    }
}
