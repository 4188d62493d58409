//! Where the cells of each word lie, and which pages have any.

use std::ops::Range;
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU16, AtomicU64, Ordering};

use racewarden_engine::WORD_BYTES;
use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::pages;

use super::read_sets::{BLOCK_WORDS, ReadSet};
use super::slot::Slot;
use crate::map::{AddressMap, CHUNK_BYTES, CHUNK_WORDS, Plane};

/// Used pages are counted by region, so that a sweep can step over a sparse mapping.
pub(super) const REGION_BYTES: usize = 1 << 20;

// SAFETY: a chunk is nothing but atomic integers and pointers.
pub static CHUNKS: AddressMap<Chunk> = unsafe { AddressMap::new() };

/// A word's first write and first read, which the access hooks test.
#[repr(C)]
pub struct Primary {
    pub(super) write: Slot,
    pub(super) read: Slot,
}

/// The shadow of one chunk. All zeros is the state of memory that nobody has touched.
#[repr(C)]
pub struct Chunk {
    /// First, as the access hooks expect.
    primaries: [Primary; CHUNK_WORDS],
    overflow_writes: Plane<Slot>,
    overflow_reads: Plane<Slot>,
    read_sets: [AtomicPtr<ReadSet>; CHUNK_WORDS / BLOCK_WORDS],
    /// `USED` and `CONSTANT`.
    pages: [AtomicU8; CHUNK_BYTES / PAGE_BYTES],
    used_pages: [AtomicU16; CHUNK_BYTES / REGION_BYTES],
}

/// Whether a mapping of `bytes` would replace shadow memory.
pub fn overlaps(bytes: &Range<usize>) -> bool {
    CHUNKS.overlaps(bytes)
}

/// The shadow of one aligned word of the program.
#[derive(Clone, Copy)]
pub struct Word {
    chunk: &'static Chunk,
    address: usize,
}

impl Word {
    /// The word that holds `address`, which lies in `chunk`.
    #[inline(always)]
    fn in_chunk(chunk: &'static Chunk, address: usize) -> Self {
        let address = address / WORD_BYTES * WORD_BYTES;
        Self { chunk, address }
    }

    /// The word that holds `address`, unless nothing in its chunk has been touched.
    #[inline(always)]
    pub fn existing(address: usize) -> Option<Self> {
        Some(Self::in_chunk(CHUNKS.existing(address)?, address))
    }

    /// The word that holds `address`.
    #[inline(always)]
    pub fn at(address: usize) -> Self {
        Self::in_chunk(CHUNKS.at(address), address)
    }

    /// The word `count` words further on, in the same chunk.
    #[inline(always)]
    pub fn after(self, count: usize) -> Self {
        Self::in_chunk(self.chunk, self.address + count * WORD_BYTES)
    }

    /// The next word, unless that lies in another chunk.
    #[inline(always)]
    pub fn next(self) -> Option<Self> {
        (self.index() + 1 < CHUNK_WORDS).then(|| self.after(1))
    }

    #[inline(always)]
    pub fn address(self) -> usize {
        self.address
    }

    #[inline(always)]
    fn offset(self) -> usize {
        self.address % CHUNK_BYTES
    }

    #[inline(always)]
    fn index(self) -> usize {
        self.offset() / WORD_BYTES
    }

    #[inline(always)]
    pub(super) fn primary(self) -> &'static Primary {
        &self.chunk.primaries[self.index()]
    }

    /// The primary cells from this word's to the end of its chunk.
    #[inline(always)]
    pub(super) fn primaries_on(self) -> &'static [Primary] {
        &self.chunk.primaries[self.index()..]
    }

    /// The primary cells of `count` words from this one, in the same chunk.
    #[inline(always)]
    pub(super) fn primaries(self, count: usize) -> &'static [[AtomicU64; 2]] {
        let primaries = &self.chunk.primaries[self.index()..][..count];
        // SAFETY: a `Primary` is two `AtomicU64`s in order.
        unsafe { std::slice::from_raw_parts(primaries.as_ptr().cast(), count) }
    }

    /// The overflow read slots of `count` words from this one, in the same chunk.
    #[inline(always)]
    pub(super) fn overflow_reads(self, count: usize) -> &'static [Slot] {
        &self.chunk.overflow_reads[self.index()..][..count]
    }

    #[inline(always)]
    pub(super) fn overflow_write(self) -> &'static Slot {
        &self.chunk.overflow_writes[self.index()]
    }

    #[inline(always)]
    pub(super) fn overflow_read(self) -> &'static Slot {
        &self.chunk.overflow_reads[self.index()]
    }

    #[inline(always)]
    pub(super) fn read_sets(self) -> &'static AtomicPtr<ReadSet> {
        &self.chunk.read_sets[self.index() / BLOCK_WORDS]
    }

    /// Gives the kernel the shadow of the `len` bytes from here, which hold no cell and lie in one
    /// chunk.
    pub(super) fn discard(self, len: usize) {
        let planes = [
            (std::ptr::from_ref(self.primary()) as usize, 2 * len),
            (std::ptr::from_ref(self.overflow_write()) as usize, len),
            (std::ptr::from_ref(self.overflow_read()) as usize, len),
        ];
        for (start, len) in planes {
            // SAFETY: the planes are atomics, for which zero is valid at any moment.
            unsafe { pages::discard(start..start + len) };
        }
    }
}

/// What is known of the page that a word lies in.
impl Word {
    /// Some word of the page may have cells or a mark.
    const USED: u8 = 1;
    /// The page is used, and cannot be written.
    const CONSTANT: u8 = 2;
    const FLAGS: u8 = Self::USED | Self::CONSTANT;

    #[inline(always)]
    fn page(self) -> &'static AtomicU8 {
        &self.chunk.pages[self.offset() / PAGE_BYTES]
    }

    #[inline(always)]
    fn used_pages(self) -> &'static AtomicU16 {
        &self.chunk.used_pages[self.offset() / REGION_BYTES]
    }

    #[inline(always)]
    pub(super) fn page_is_used(self) -> bool {
        self.page().load(Ordering::Relaxed) & Self::USED != 0
    }

    #[inline(always)]
    pub(super) fn region_is_used(self) -> bool {
        self.used_pages().load(Ordering::Relaxed) != 0
    }

    /// Comes before the first cell or mark is put in the page.
    #[inline(always)]
    pub(super) fn use_page(self) {
        if !self.page_is_used() {
            self.start_using_page();
            self.map_ahead();
        }
    }

    /// Has the kernel map the primary cells of the next pages, if the program seems to be going through them
    /// in order. Otherwise each would fault twice, since a cell is read before it is written, and the
    /// second fault interrupts every processor that runs a thread.
    #[cold]
    fn map_ahead(self) {
        const STRIDE: usize = 16 * PAGE_BYTES;
        let offset = self.offset() / PAGE_BYTES * PAGE_BYTES;
        let is_used = |back| Self::in_chunk(self.chunk, self.address - back).page_is_used();
        if offset.is_multiple_of(STRIDE)
            && (STRIDE..CHUNK_BYTES - STRIDE).contains(&offset)
            && [PAGE_BYTES, STRIDE / 2, STRIDE].into_iter().all(is_used)
            && !self.page_is_constant()
        {
            let next = &self.chunk.primaries[(offset + PAGE_BYTES) / WORD_BYTES..];
            let next = next[..STRIDE / WORD_BYTES].as_ptr_range();
            pages::populate(next.start.addr()..next.end.addr());
        }
    }

    /// Only known once the page is used.
    #[inline(always)]
    pub(super) fn page_is_constant(self) -> bool {
        self.page().load(Ordering::Relaxed) & Self::CONSTANT != 0
    }

    #[cold]
    pub(super) fn start_using_page(self) {
        let flags = if super::constants::includes(self.address) {
            Self::FLAGS
        } else {
            Self::USED
        };
        if self.page().fetch_or(flags, Ordering::Relaxed) & Self::USED == 0 {
            self.used_pages().fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Comes after the whole page has been emptied.
    pub(super) fn stop_using_page(self) {
        if self.page().fetch_and(!Self::FLAGS, Ordering::Relaxed) & Self::USED != 0 {
            self.used_pages().fetch_sub(1, Ordering::Relaxed);
        }
    }
}
