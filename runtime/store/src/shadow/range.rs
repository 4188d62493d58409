//! Accesses of any length, and the start and end of a block's life.
//!
//! Neighbouring granules mostly have the same cells. So a long access judges one, and gives the same outcome
//! to the equal ones that follow, with plain stores.

use std::ops::Range;

use racewarden_engine::time::Epoch;
use racewarden_engine::{AccessKind, ThreadClocks, VectorClock};
use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::arch::lanes::{Simd, Vector};

use super::cell::{GRANULE_BYTES, Marks, Mask, WideCell, mask_of};
use super::fast::View;
use super::local::Local;
use super::map::{Granule, MARKS_LANE, PageFlag, REGION_BYTES, SUMMARY_LANE};
use super::overflow;
use crate::blocks::Span;
use crate::map::{CHUNK_BYTES, pieces};

/// The length up to which an access is [`Short`].
const LONGEST_SHORT: usize = 112;

/// With fewer whole granules left than this, each is dealt with by itself.
const SHORTEST_SWEEP: usize = 4 * GRANULE_BYTES;

/// The granules of a range, with the bytes of each that lie in it.
pub fn granules_of(bytes: Range<usize>) -> impl Iterator<Item = (Granule, Mask)> {
    pieces(bytes, GRANULE_BYTES).map(|it| (Granule::at(it.start), mask_of(it.start, it.end)))
}

impl Granule {
    /// Checks and remembers any access, and leaves what it met in `local`.
    #[inline(always)]
    pub fn access<S: Simd>(
        self,
        simd: S,
        access: WideCell,
        clock: &VectorClock,
        local: &mut Local,
        log: &mut impl FnMut(),
    ) {
        let is_done = self.try_update(
            simd,
            access,
            clock,
            local,
            #[inline(always)]
            || {
                log();
                true
            },
        );
        if !is_done {
            self.update(access, clock, local, log);
        }
    }
}

/// An access that is too short to sweep, and lies in one chunk that has a shadow.
#[derive(Clone, Copy)]
pub struct Short {
    first: Granule,
    /// Its offsets from the start of that granule.
    start: u32,
    end: u32,
}

impl Short {
    #[inline(always)]
    pub fn new(address: usize, size: usize) -> Option<Self> {
        let is_short = (1..=LONGEST_SHORT).contains(&size)
            && address % CHUNK_BYTES <= CHUNK_BYTES - LONGEST_SHORT;
        let start = address % GRANULE_BYTES;
        Some(Self {
            first: is_short.then(|| Granule::existing(address))??,
            start: start as u32,
            end: (start + size) as u32,
        })
    }

    /// Whether each granule passes `test`, with the access's cell there.
    #[inline(always)]
    pub fn all(
        self,
        epoch: Epoch,
        kind: AccessKind,
        mut test: impl FnMut(Granule, WideCell) -> bool,
    ) -> bool {
        const LEN: u32 = GRANULE_BYTES as u32;
        let (mut granule, mut mask, mut end) = (self.first, u32::MAX << self.start, self.end);
        while test(
            granule,
            WideCell::new(epoch, kind, (mask & ((1 << end.min(LEN)) - 1)) as Mask),
        ) {
            if end <= LEN {
                return true;
            }
            (granule, mask, end) = (granule.after(1), u32::MAX, end - LEN);
        }
        false
    }

    /// Whether an access here could meet nothing but other accesses: no lock or atomic, and no freed memory.
    pub fn can_only_race(self, clock: &VectorClock) -> bool {
        self.all(Epoch::ORIGIN, AccessKind::Write, |granule, _| {
            granule.marks().object_bytes() == 0
                && granule.cell(0) != WideCell::FREED
                && granule.is_live(clock)
        })
    }
}

/// Checks and remembers an access of any length, and leaves what it met in `local`.
#[inline(always)]
pub fn update_range<S: Simd>(
    simd: S,
    bytes: Range<usize>,
    kind: AccessKind,
    thread: &ThreadClocks,
    local: &mut Local,
    mut log: impl FnMut(),
) {
    let (whole, clock, mut next) = (
        WideCell::new(thread.epoch(), kind, Mask::MAX),
        thread.clock(),
        bytes.start,
    );
    while next < bytes.end {
        if bytes.end - next >= SHORTEST_SWEEP
            && next.is_multiple_of(GRANULE_BYTES)
            && !whole.is_atomic()
        {
            let end = bytes.end.min((next | (PAGE_BYTES - 1)) + 1);
            next += GRANULE_BYTES
                * sweep(
                    simd,
                    Granule::at(next),
                    (end - next) / GRANULE_BYTES,
                    whole,
                    clock,
                    &mut log,
                );
            if next == end {
                continue;
            }
        }
        let access = whole.with_mask(mask_of(next, bytes.end));
        Granule::at(next).access(simd, access, clock, local, &mut log);
        next = (next | (GRANULE_BYTES - 1)) + 1;
    }
}

/// Deals with up to `count` granules of one page, and tells how many that was.
#[inline(always)]
fn sweep<S: Simd>(
    simd: S,
    first: Granule,
    count: usize,
    access: WideCell,
    clock: &VectorClock,
    log: &mut impl FnMut(),
) -> usize {
    if !access.is_write() && first.page_is(PageFlag::Constant) {
        return count;
    }
    let (run, splat, mut done, mut is_live) = (first.run(count), simd.splat(access.0), 0, None);
    while let Some(shared) = run.get(done) {
        let old = simd.load(shared);
        let view = View::new(simd, old, splat, access.kind());
        done += 1;
        if view.is_hit() {
            continue;
        }
        let is_live = || *is_live.get_or_insert_with(|| first.is_live(clock));
        let Some(new) = view.swept_cells(access, clock, is_live) else {
            return done - 1;
        };
        log();
        new.store(shared);
        while let Some(shared) = run.get(done)
            && simd.load(shared).is_same(old)
        {
            new.store(shared);
            done += 1;
        }
    }
    done
}

/// Says that cells will be put in these pages without a look at them.
pub(crate) fn mark_used(pages: Range<usize>) {
    for page in pieces(pages, PAGE_BYTES) {
        Granule::at(page.start).start_using_page();
    }
}

/// Makes the granules of a new small block its thread's own. They are fresh or freed, and lie in one chunk.
#[inline(always)]
pub fn claim(simd: impl Simd, block: Range<usize>, epoch: Epoch) {
    let vacant = simd.splat(WideCell::vacant(epoch).0);
    for shared in Granule::at(block.start).run(block.len() / GRANULE_BYTES) {
        vacant.store(shared);
    }
}

/// What becomes of released memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Afterwards {
    /// Any access is a use after free.
    Freed,
    /// It has no history.
    Clean,
    /// It has no history, and its shadow goes back to the kernel.
    Gone,
}

/// Ends the life of some bytes. With a `thread`, that counts as its write to all of them.
#[inline(always)]
pub fn clear<S: Simd>(
    simd: S,
    bytes: Range<usize>,
    thread: Option<&ThreadClocks>,
    afterwards: Afterwards,
    local: &mut Local,
) {
    if afterwards == Afterwards::Freed {
        for page in pieces(bytes, PAGE_BYTES) {
            release(simd, page, thread, WideCell::FREED, local);
        }
        return;
    }
    let mut is_any_used = false;
    for page in used_pages(bytes.clone()) {
        is_any_used = true;
        let whole = page.start.next_multiple_of(GRANULE_BYTES).min(page.end)
            ..page.end / GRANULE_BYTES * GRANULE_BYTES;
        for (granule, mask) in granules_of(page.start..whole.start)
            .chain(granules_of(whole.end.max(whole.start)..page.end))
        {
            if let Some(thread) = thread {
                granule.check_release(
                    WideCell::new(thread.epoch(), AccessKind::Write, mask),
                    thread.clock(),
                    local,
                );
            }
            granule.erase(mask, local);
        }
        release(simd, whole, thread, WideCell::EMPTY, local);
        if page.len() == PAGE_BYTES {
            end_page(Granule::at(page.start));
        }
    }
    if is_any_used && afterwards == Afterwards::Gone {
        discard(bytes);
    }
}

/// Follows the clearing of a whole page.
fn end_page(first: Granule) {
    drop_lists_and_sets(first);
    if Span::at(first.address()).is_none_or(|span| span.is_large()) {
        first.stop_using_page();
    }
}

fn drop_lists_and_sets(first: Granule) {
    if first.page_is(PageFlag::HasLists) {
        overflow::free_lists(first, &first.lock_page());
    }
    if first.page_is(PageFlag::HasSets) {
        first.end_page_sets(&first.lock_page());
    }
}

/// Gives the kernel the shadow of whole pages that have been released.
pub(crate) fn discard(pages: Range<usize>) {
    used_pages(pages.clone()).for_each(|page| drop_lists_and_sets(Granule::at(page.start)));
    for piece in pieces(pages, CHUNK_BYTES) {
        if let Some(first) = Granule::existing(piece.start) {
            first.discard(piece.len());
        }
    }
}

/// The parts of `bytes` that lie in pages which may have cells.
pub fn used_pages(bytes: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let regions = pieces(bytes, REGION_BYTES).filter_map(|region| {
        let first = Granule::existing(region.start).filter(|it| it.region_is_used())?;
        Some((first, region))
    });
    regions.flat_map(|(first, region)| {
        let is_used = move |page: &Range<usize>| {
            first
                .after((page.start - first.address()) / GRANULE_BYTES)
                .page_is(PageFlag::Used)
        };
        pieces(region, PAGE_BYTES).filter(is_used)
    })
}

/// Leaves nothing but `fill` in whole granules of one page.
#[inline(always)]
fn release<S: Simd>(
    simd: S,
    bytes: Range<usize>,
    thread: Option<&ThreadClocks>,
    fill: WideCell,
    local: &mut Local,
) {
    let first = Granule::at(bytes.start);
    if first.page_is(PageFlag::HasSets) {
        first.flag_page(PageFlag::HasStaleSets);
    }
    let write = WideCell::new(
        thread.map_or(WideCell::NEVER, ThreadClocks::epoch),
        AccessKind::Write,
        Mask::MAX,
    );
    let (new, mut settled, mut are_sets_before) =
        (simd.of(&[fill.0, 0, 0, 0]), simd.splat(0), None);
    for (index, shared) in first.run(bytes.len() / GRANULE_BYTES).iter().enumerate() {
        let old = simd.load(shared);
        let view = View::new(simd, old, simd.splat(write.0), AccessKind::Write);
        if fill == WideCell::EMPTY && old.is_same(new) {
            continue;
        }
        if !(thread.is_some() && view.is_own() || old.is_same(settled)) {
            let (granule, words) = (first.after(index), old.words());
            let marks = Marks::of(words[MARKS_LANE]);
            granule.note_objects(marks, Mask::MAX, local);
            match thread.map(ThreadClocks::clock) {
                Some(clock)
                    if !view.is_all_before(marks, clock)
                        || marks.have_sets()
                            && (WideCell(words[SUMMARY_LANE]).is_summary()
                                || !*are_sets_before
                                    .get_or_insert_with(|| sets_precede(first, write, clock))) =>
                {
                    granule.check_release(write, clock, local)
                }
                _ if marks.object_bytes() == 0 => settled = old,
                _ => {}
            }
        }
        new.store(shared);
    }
}

/// Whether all in the sets of a page happens before `write`.
#[cold]
fn sets_precede(granule: Granule, write: WideCell, clock: &VectorClock) -> bool {
    (granule.page_sets(&granule.lock_page())).all(|set| set.latest().precedes(write, clock))
}
