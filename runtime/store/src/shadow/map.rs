//! Where the cells of each granule lie, and what is known of each page.

use std::ops::Range;
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU16, AtomicU64, Ordering};

use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::arch::lanes::{LANES, Shared};
use racewarden_sys::pages;
use racewarden_sys::spin::{SmallGuard, SmallLock};

use super::cell::{GRANULE_BYTES, Marks, WideCell};
use crate::map::{AddressMap, CHUNK_BYTES};

/// Used pages are counted by region, so that a sweep can step over a sparse mapping.
pub(super) const REGION_BYTES: usize = 1 << 20;

pub(super) const PAGE_GRANULES: usize = PAGE_BYTES / GRANULE_BYTES;
const CHUNK_GRANULES: usize = CHUNK_BYTES / GRANULE_BYTES;
const CHUNK_PAGES: usize = CHUNK_BYTES / PAGE_BYTES;

/// The lane that holds a granule's summary, if it has one.
pub(super) const SUMMARY_LANE: usize = 2;
/// The lane that holds its marks, if it has any.
pub(super) const MARKS_LANE: usize = 3;

// SAFETY: a chunk is nothing but atomic integers and pointers.
pub(super) static CHUNKS: AddressMap<Chunk> = unsafe { AddressMap::new() };

/// The shadow of one chunk. All zeros is the state of memory that nobody has touched.
#[repr(C)]
pub struct Chunk {
    /// First, as the access hooks expect.
    cells: [Shared; CHUNK_GRANULES],
    lists: [AtomicPtr<u64>; CHUNK_GRANULES],
    pages: [Page; CHUNK_PAGES],
    flags: [AtomicU8; CHUNK_PAGES],
    used_pages: [AtomicU16; CHUNK_BYTES / REGION_BYTES],
}

/// What only the general path needs of a page.
struct Page {
    /// Guards the overflow lists of the page's granules, and its list of sets.
    lock: SmallLock,
    sets: AtomicPtr<()>,
}

/// Whether a mapping of `bytes` would replace shadow memory.
pub fn overlaps(bytes: &Range<usize>) -> bool {
    CHUNKS.overlaps(bytes)
}

/// The shadow of the 16 aligned bytes that hold some address.
#[derive(Clone, Copy)]
pub struct Granule {
    chunk: &'static Chunk,
    address: usize,
}

/// Shows that the thread has the lock of a granule's page.
pub(super) struct PageLock {
    _guard: SmallGuard<'static>,
}

impl Granule {
    /// The granule that holds `address`, which lies in `chunk`.
    #[inline(always)]
    pub fn in_chunk(chunk: &'static Chunk, address: usize) -> Self {
        let address = address / GRANULE_BYTES * GRANULE_BYTES;
        Self { chunk, address }
    }

    /// The granule that holds `address`, unless nothing in its chunk has been touched.
    #[inline(always)]
    pub fn existing(address: usize) -> Option<Self> {
        Some(Self::in_chunk(CHUNKS.existing(address)?, address))
    }

    /// The granule that holds `address`.
    #[inline(always)]
    pub fn at(address: usize) -> Self {
        Self::in_chunk(CHUNKS.at(address), address)
    }

    /// The granule `count` further on, in the same chunk.
    #[inline(always)]
    pub fn after(self, count: usize) -> Self {
        Self::in_chunk(self.chunk, self.address + count * GRANULE_BYTES)
    }

    /// Starts to fetch the cells.
    #[inline(always)]
    pub fn prefetch(self) {
        racewarden_sys::arch::prefetch(std::ptr::from_ref(self.shared()).addr());
    }

    /// Starts to fetch the cells at both ends of the `len` bytes from here, to write them.
    #[inline(always)]
    pub(crate) fn prefetch_run(self, len: usize) {
        let start = std::ptr::from_ref(self.shared()).addr();
        racewarden_sys::arch::prefetch_to_write(start);
        racewarden_sys::arch::prefetch_to_write(
            start + len / GRANULE_BYTES * size_of::<Shared>() - 1,
        );
    }

    #[inline(always)]
    pub(super) fn address(self) -> usize {
        self.address
    }

    #[inline(always)]
    fn offset(self) -> usize {
        self.address % CHUNK_BYTES
    }

    #[inline(always)]
    fn index(self) -> usize {
        self.offset() / GRANULE_BYTES
    }

    #[inline(always)]
    pub fn shared(self) -> &'static Shared {
        &self.chunk.cells[self.index()]
    }

    /// The cells of `count` granules from this one, in the same chunk.
    #[inline(always)]
    pub(super) fn run(self, count: usize) -> &'static [Shared] {
        &self.chunk.cells[self.index()..][..count]
    }

    #[inline(always)]
    pub(super) fn lane(self, lane: usize) -> &'static AtomicU64 {
        &self.shared().0[lane % LANES]
    }

    #[inline(always)]
    pub(super) fn cell(self, lane: usize) -> WideCell {
        WideCell(self.lane(lane).load(Ordering::Acquire))
    }

    /// The four lanes, of which the last may hold marks.
    #[inline(always)]
    pub(super) fn cells(self) -> [WideCell; LANES] {
        std::array::from_fn(|lane| self.cell(lane))
    }

    #[inline(always)]
    pub(super) fn marks(self) -> Marks {
        Marks::of(self.cell(MARKS_LANE).0)
    }

    /// Changes a lane from `old` to `new`, and tells whether it was still `old`.
    #[inline(always)]
    pub(super) fn exchange(self, lane: usize, old: u64, new: u64) -> bool {
        (self
            .lane(lane)
            .compare_exchange(old, new, Ordering::SeqCst, Ordering::Relaxed))
        .is_ok()
    }

    /// Where the address of its overflow list is kept.
    #[inline(always)]
    pub(super) fn list(self, _: &PageLock) -> &'static AtomicPtr<u64> {
        &self.chunk.lists[self.index()]
    }

    /// Gives the kernel the shadow of the `len` bytes from here, which hold no cell and no list, and
    /// lie in one chunk.
    pub(super) fn discard(self, len: usize) {
        let planes = [
            (
                std::ptr::from_ref(self.shared()).addr(),
                size_of::<Shared>(),
            ),
            (
                std::ptr::from_ref(&self.chunk.lists[self.index()]).addr(),
                size_of::<usize>(),
            ),
        ];
        for (start, size) in planes {
            // SAFETY: the planes are atomics, for which zero is valid at any moment.
            unsafe { pages::discard(start..start + len / GRANULE_BYTES * size) };
        }
    }
}

/// What may be true of a page.
#[derive(Clone, Copy)]
pub(super) enum PageFlag {
    /// Some granule may have cells or marks.
    Used = 1,
    /// It is used, and cannot be written.
    Constant = 2,
    HasLists = 4,
    HasSets = 8,
    /// Its sets may hold accesses to bytes that are no longer marked.
    HasStaleSets = 16,
}

/// The page that a granule lies in.
impl Granule {
    #[inline(always)]
    fn page(self) -> &'static Page {
        &self.chunk.pages[self.offset() / PAGE_BYTES]
    }

    #[inline(always)]
    pub(super) fn lock_page(self) -> PageLock {
        PageLock {
            _guard: self.page().lock.lock(),
        }
    }

    /// The start of the page's list of sets.
    pub(super) fn sets(self, _: &PageLock) -> &'static AtomicPtr<()> {
        &self.page().sets
    }

    #[inline(always)]
    fn flags(self) -> &'static AtomicU8 {
        &self.chunk.flags[self.offset() / PAGE_BYTES]
    }

    #[inline(always)]
    pub(super) fn page_is(self, flag: PageFlag) -> bool {
        self.flags().load(Ordering::Relaxed) & flag as u8 != 0
    }

    #[inline(always)]
    pub(super) fn flag_page(self, flag: PageFlag) {
        if !self.page_is(flag) {
            self.flags().fetch_or(flag as u8, Ordering::Relaxed);
        }
    }

    pub(super) fn unflag_page(self, flag: PageFlag) {
        self.flags().fetch_and(!(flag as u8), Ordering::Relaxed);
    }

    #[inline(always)]
    fn used_pages(self) -> &'static AtomicU16 {
        &self.chunk.used_pages[self.offset() / REGION_BYTES]
    }

    #[inline(always)]
    pub(super) fn region_is_used(self) -> bool {
        self.used_pages().load(Ordering::Relaxed) != 0
    }

    /// Comes before the first cell or mark is put in the page.
    #[inline(always)]
    pub(super) fn use_page(self) {
        if !self.page_is(PageFlag::Used) {
            self.start_using_page();
            self.map_ahead();
        }
    }

    /// Has the kernel map the cells of the next pages, if the program seems to be going through them
    /// in order. Otherwise each would fault twice, since a cell is read before it is written, and the
    /// second fault interrupts every processor that runs a thread.
    #[cold]
    fn map_ahead(self) {
        const STRIDE: usize = 16 * PAGE_BYTES;
        let offset = self.offset() / PAGE_BYTES * PAGE_BYTES;
        let is_used =
            |back| Self::in_chunk(self.chunk, self.address - back).page_is(PageFlag::Used);
        if offset.is_multiple_of(STRIDE)
            && (STRIDE..CHUNK_BYTES - STRIDE).contains(&offset)
            && [PAGE_BYTES, STRIDE / 2, STRIDE].into_iter().all(is_used)
            && !self.page_is(PageFlag::Constant)
        {
            let next = &self.chunk.cells[(offset + PAGE_BYTES) / GRANULE_BYTES..];
            let next = next[..STRIDE / GRANULE_BYTES].as_ptr_range();
            pages::populate(next.start.addr()..next.end.addr());
        }
    }

    #[cold]
    pub(super) fn start_using_page(self) {
        let constant =
            u8::from(super::constants::includes(self.address)) * PageFlag::Constant as u8;
        let before = (self.flags()).fetch_or(PageFlag::Used as u8 | constant, Ordering::Relaxed);
        if before & PageFlag::Used as u8 == 0 {
            self.used_pages().fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Comes after the whole page has been emptied.
    pub(super) fn stop_using_page(self) {
        let flags = PageFlag::Used as u8 | PageFlag::Constant as u8;
        if self.flags().fetch_and(!flags, Ordering::Relaxed) & PageFlag::Used as u8 != 0 {
            self.used_pages().fetch_sub(1, Ordering::Relaxed);
        }
    }
}
