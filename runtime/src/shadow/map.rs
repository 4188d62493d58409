//! From an address to its shadow.
//!
//! The address space is cut into chunks of 1 GiB. Each gets its planes, wherever the kernel has
//! room, when it is first touched, and is mapped directly within them. No layout is assumed.

use std::ops::Range;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicU16, AtomicU64, AtomicUsize, Ordering};

use racewarden_engine::WORD_BYTES;

use super::objects::Object;
use super::sheets::{SHEET_WORDS, Sheet};
use super::slot::Slot;
use crate::arch::{ADDRESS_BITS, PAGE_BYTES};
use crate::heap::Span;
use crate::sys::pages;

pub(crate) const CHUNK_BITS: u32 = 30;
const CHUNK_BYTES: usize = 1 << CHUNK_BITS;
const CHUNK_WORDS: usize = CHUNK_BYTES / WORD_BYTES;
const CHUNK_COUNT: usize = 1 << (ADDRESS_BITS - CHUNK_BITS);

/// Used pages are counted by region, so that a sweep can step over a sparse mapping.
pub(super) const REGION_BYTES: usize = 1 << 20;

pub(crate) static CHUNKS: [AtomicPtr<Chunk>; CHUNK_COUNT] =
    [const { AtomicPtr::new(null_mut()) }; CHUNK_COUNT];

/// The lowest and highest addresses of any chunk's planes.
static PLANES: [AtomicUsize; 2] = [AtomicUsize::new(usize::MAX), AtomicUsize::new(0)];

#[repr(C)]
pub(crate) struct Pair {
    pub(super) write: Slot,
    pub(super) read: Slot,
}

/// A page's heap span, with `USED` and `CONSTANT` in the lowest bits.
#[repr(transparent)]
pub(super) struct Page(AtomicUsize);

/// One value for each word, and a page to spare. Slots of one word that lay a power of two apart would
/// compete for the same place in the processor's caches.
type Plane<T> = [T; CHUNK_WORDS + PAGE_BYTES / WORD_BYTES];

/// The planes of one chunk. All zeros is the state of memory that nobody has touched.
#[repr(C)]
pub(crate) struct Chunk {
    /// First, as the access hooks expect.
    pairs: [Pair; CHUNK_WORDS],
    second_writes: Plane<Slot>,
    second_reads: Plane<Slot>,
    objects: Plane<AtomicPtr<Object>>,
    disciplines: Plane<AtomicPtr<super::disciplines::Record>>,
    sheets: [AtomicPtr<Sheet>; CHUNK_WORDS / SHEET_WORDS],
    pages: [Page; CHUNK_BYTES / PAGE_BYTES],
    used_pages: [AtomicU16; CHUNK_BYTES / REGION_BYTES],
}

const PLANE_BYTES: usize = size_of::<Chunk>().next_multiple_of(PAGE_BYTES);

#[cold]
fn map_chunk(entry: &AtomicPtr<Chunk>) -> &'static Chunk {
    let Some(start) = pages::reserve(PLANE_BYTES, PAGE_BYTES) else {
        crate::report::fatal(
            "cannot reserve shadow memory: Racewarden needs 6 GiB of address space for each GiB \
             that the program touches, about 40 GiB for a small one. Raise `ulimit -v`, and do not \
             set vm.overcommit_memory to 2",
        );
    };
    PLANES[0].fetch_min(start, Ordering::Relaxed);
    PLANES[1].fetch_max(start + PLANE_BYTES, Ordering::Relaxed);
    let won = entry.compare_exchange(null_mut(), start as _, Ordering::AcqRel, Ordering::Acquire);
    let chunk = won.map_or_else(|other| other, |_| start as *mut Chunk);
    // SAFETY: a mapping that lost was never shared. The other is zeroed, which is a valid `Chunk`,
    // and stays for good.
    unsafe {
        if won.is_err() {
            pages::unmap(start..start + PLANE_BYTES);
        }
        &*chunk
    }
}

/// Whether a mapping of `bytes` would replace shadow memory.
pub(crate) fn overlaps_shadow(bytes: &Range<usize>) -> bool {
    let overlaps = |start: usize, end: usize| start < bytes.end && bytes.start < end;
    let [lowest, highest] = PLANES.each_ref().map(|bound| bound.load(Ordering::Relaxed));
    let starts = CHUNKS
        .iter()
        .map(|entry| entry.load(Ordering::Relaxed) as usize);
    overlaps(lowest, highest)
        && starts
            .filter(|&start| start != 0)
            .any(|start| overlaps(start, start + PLANE_BYTES))
}

/// The shadow of one aligned word of the program.
#[derive(Clone, Copy)]
pub(crate) struct Word {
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
    pub(crate) fn existing(address: usize) -> Option<Self> {
        let chunk = CHUNKS.get(address >> CHUNK_BITS)?.load(Ordering::Acquire);
        // SAFETY: an entry is null, or a chunk that stays for good.
        Some(Self::in_chunk(unsafe { chunk.as_ref() }?, address))
    }

    /// The word that holds `address`.
    #[inline(always)]
    pub(crate) fn at(address: usize) -> Self {
        let entry = &CHUNKS[(address >> CHUNK_BITS) % CHUNK_COUNT];
        // SAFETY: an entry is null, or a chunk that stays for good.
        let chunk = unsafe { entry.load(Ordering::Acquire).as_ref() };
        Self::in_chunk(chunk.unwrap_or_else(|| map_chunk(entry)), address)
    }

    /// The word `count` words further on, in the same chunk.
    #[inline(always)]
    pub(crate) fn after(self, count: usize) -> Self {
        Self::in_chunk(self.chunk, self.address + count * WORD_BYTES)
    }

    /// The next word, unless that lies in another chunk.
    #[inline(always)]
    pub(crate) fn next(self) -> Option<Self> {
        (self.index() + 1 < CHUNK_WORDS).then(|| self.after(1))
    }

    #[inline(always)]
    pub(crate) fn address(self) -> usize {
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
    pub(crate) fn pair(self) -> &'static Pair {
        &self.chunk.pairs[self.index()]
    }

    /// The pairs from this word's to the end of its chunk.
    #[inline(always)]
    pub(crate) fn pairs_on(self) -> &'static [Pair] {
        &self.chunk.pairs[self.index()..]
    }

    /// The pairs of `count` words from this one, in the same chunk.
    #[inline(always)]
    pub(super) fn pairs(self, count: usize) -> &'static [[AtomicU64; 2]] {
        let pairs = &self.chunk.pairs[self.index()..][..count];
        // SAFETY: a `Pair` is two `AtomicU64`s in order.
        unsafe { std::slice::from_raw_parts(pairs.as_ptr().cast(), count) }
    }

    /// The second read slots of `count` words from this one, in the same chunk.
    #[inline(always)]
    pub(super) fn second_reads(self, count: usize) -> &'static [Slot] {
        &self.chunk.second_reads[self.index()..][..count]
    }

    #[inline(always)]
    pub(super) fn second_write(self) -> &'static Slot {
        &self.chunk.second_writes[self.index()]
    }

    #[inline(always)]
    pub(super) fn second_read(self) -> &'static Slot {
        &self.chunk.second_reads[self.index()]
    }

    #[inline(always)]
    pub(super) fn objects(self) -> &'static AtomicPtr<Object> {
        &self.chunk.objects[self.index()]
    }

    #[inline(always)]
    pub(super) fn disciplines(self) -> &'static AtomicPtr<super::disciplines::Record> {
        &self.chunk.disciplines[self.index()]
    }

    #[inline(always)]
    pub(super) fn sheets(self) -> &'static AtomicPtr<Sheet> {
        &self.chunk.sheets[self.index() / SHEET_WORDS]
    }

    /// Gives the kernel the shadow of the `len` bytes from here, which hold no cell and lie in one
    /// chunk.
    pub(super) fn discard(self, len: usize) {
        let planes = [
            (std::ptr::from_ref(self.pair()) as usize, 2 * len),
            (std::ptr::from_ref(self.second_write()) as usize, len),
            (std::ptr::from_ref(self.second_read()) as usize, len),
            (std::ptr::from_ref(self.objects()) as usize, len),
            (std::ptr::from_ref(self.disciplines()) as usize, len),
        ];
        for (start, len) in planes {
            // SAFETY: the planes are atomics, for which zero is valid at any moment.
            unsafe { pages::discard(start..start + len) };
        }
    }
}

/// What is known of the page that a word lies in.
impl Word {
    /// Some word of the page may have cells or objects.
    const USED: usize = 1;
    /// The page is used, and cannot be written.
    const CONSTANT: usize = 2;
    const FLAGS: usize = Self::USED | Self::CONSTANT;

    #[inline(always)]
    fn page(self) -> &'static AtomicUsize {
        &self.chunk.pages[self.offset() / PAGE_BYTES].0
    }

    #[inline(always)]
    fn used_pages(self) -> &'static AtomicU16 {
        &self.chunk.used_pages[self.offset() / REGION_BYTES]
    }

    /// The part of the heap that the page belongs to.
    #[inline(always)]
    pub(crate) fn span(self) -> Option<&'static Span> {
        let span = self.page().load(Ordering::Acquire) & !Self::FLAGS;
        // SAFETY: `set_span` stored null or a `&'static Span`.
        unsafe { (span as *const Span).as_ref() }
    }

    /// Called while the program has no use of the page.
    pub(crate) fn set_span(self, span: Option<&'static Span>) {
        let span = span.map_or(0, |span| std::ptr::from_ref(span) as usize);
        let used = self.page().load(Ordering::Relaxed) & Self::USED;
        self.page().store(span | used, Ordering::Release);
    }

    #[inline(always)]
    pub(super) fn page_is_used(self) -> bool {
        self.page().load(Ordering::Relaxed) & Self::USED != 0
    }

    #[inline(always)]
    pub(super) fn region_is_used(self) -> bool {
        self.used_pages().load(Ordering::Relaxed) != 0
    }

    /// Comes before the first cell or object is put in the page.
    #[inline(always)]
    pub(super) fn use_page(self) {
        if !self.page_is_used() {
            self.start_using_page();
            self.map_ahead();
        }
    }

    /// Has the kernel map the pairs of the next pages, if the program seems to be going through them
    /// in order. Otherwise each would fault twice, since a pair is read before it is written, and the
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
            let next = &self.chunk.pairs[(offset + PAGE_BYTES) / WORD_BYTES..];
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
