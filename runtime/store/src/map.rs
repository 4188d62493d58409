//! From an address to its metadata.
//!
//! The address space is cut into chunks of 1 GiB. Each gets its metadata, wherever the kernel has
//! room, when it is first touched, and is mapped directly within that. No layout is assumed.

use std::ops::Range;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use racewarden_engine::WORD_BYTES;
use racewarden_sys::arch::{ADDRESS_BITS, PAGE_BYTES};
use racewarden_sys::fatal::fatal;
use racewarden_sys::pages;

pub const CHUNK_BITS: u32 = 30;
pub(crate) const CHUNK_BYTES: usize = 1 << CHUNK_BITS;
pub(crate) const CHUNK_WORDS: usize = CHUNK_BYTES / WORD_BYTES;
pub const CHUNK_COUNT: usize = 1 << (ADDRESS_BITS - CHUNK_BITS);

/// One value for each word of a chunk, and a page to spare. Values of one word that lay a power of
/// two apart would compete for the same place in the processor's caches.
pub(crate) type Plane<T> = [T; CHUNK_WORDS + PAGE_BYTES / WORD_BYTES];

/// The lowest and highest addresses of any chunk's metadata.
static BOUNDS: [AtomicUsize; 2] = [AtomicUsize::new(usize::MAX), AtomicUsize::new(0)];

/// A `C` for each chunk that has been touched. The access hooks read the array directly.
#[repr(transparent)]
pub struct AddressMap<C>([AtomicPtr<C>; CHUNK_COUNT]);

impl<C: Sync> AddressMap<C> {
    const BYTES: usize = size_of::<C>().next_multiple_of(PAGE_BYTES);

    /// # Safety
    ///
    /// All zeros is a valid `C`.
    pub(crate) const unsafe fn new() -> Self {
        Self([const { AtomicPtr::new(null_mut()) }; CHUNK_COUNT])
    }

    /// The metadata of the chunk that holds `address`, unless that has never been touched.
    #[inline(always)]
    pub(crate) fn existing(&self, address: usize) -> Option<&C> {
        // SAFETY: an entry is null, or a mapping that stays for good.
        unsafe {
            self.0
                .get(address >> CHUNK_BITS)?
                .load(Ordering::Acquire)
                .as_ref()
        }
    }

    /// The metadata of the chunk that holds `address`.
    #[inline(always)]
    pub(crate) fn at(&self, address: usize) -> &C {
        let entry = &self.0[(address >> CHUNK_BITS) % CHUNK_COUNT];
        // SAFETY: an entry is null, or a mapping that stays for good.
        unsafe { entry.load(Ordering::Acquire).as_ref() }.unwrap_or_else(|| Self::fill(entry))
    }

    #[cold]
    fn fill(entry: &AtomicPtr<C>) -> &C {
        let Some(start) = pages::reserve_apart(Self::BYTES) else {
            fatal(
                "cannot reserve shadow memory: Racewarden needs 4.5 GiB of address space for each GiB \
                 that the program touches, about 30 GiB for a small one. Raise `ulimit -v`, and do not \
                 set vm.overcommit_memory to 2",
            );
        };
        BOUNDS[0].fetch_min(start, Ordering::Relaxed);
        BOUNDS[1].fetch_max(start + Self::BYTES, Ordering::Relaxed);
        let won =
            entry.compare_exchange(null_mut(), start as _, Ordering::AcqRel, Ordering::Acquire);
        let chunk = won.map_or_else(|other| other, |_| start as *mut C);
        // SAFETY: a mapping that lost was never shared. The other is zeroed, which `new` was promised
        // is valid, and stays for good.
        unsafe {
            if won.is_err() {
                pages::unmap(start..start + Self::BYTES);
            }
            &*chunk
        }
    }

    /// Whether a mapping of `bytes` would replace any of the metadata.
    pub(crate) fn overlaps(&self, bytes: &Range<usize>) -> bool {
        let overlaps = |start: usize, end: usize| start < bytes.end && bytes.start < end;
        let [lowest, highest] = BOUNDS.each_ref().map(|bound| bound.load(Ordering::Relaxed));
        let starts = self
            .0
            .iter()
            .map(|entry| entry.load(Ordering::Relaxed) as usize);
        overlaps(lowest, highest)
            && starts
                .filter(|&start| start != 0)
                .any(|start| overlaps(start, start + Self::BYTES))
    }
}

/// The part of `size` bytes at `address` that a program can have mapped.
#[inline(always)]
pub fn mappable(address: usize, size: usize) -> Range<usize> {
    const END: usize = 1 << ADDRESS_BITS;
    address.min(END)..address.saturating_add(size).min(END)
}

/// The whole words within `bytes`.
#[inline(always)]
pub fn whole_words(bytes: Range<usize>) -> Range<usize> {
    bytes.start.next_multiple_of(WORD_BYTES)..bytes.end / WORD_BYTES * WORD_BYTES
}

/// `bytes` cut at each multiple of `unit`, a power of two.
#[inline(always)]
pub fn pieces(bytes: Range<usize>, unit: usize) -> impl Iterator<Item = Range<usize>> {
    let mut next = bytes.start;
    std::iter::from_fn(move || {
        let start = next;
        next = (start | (unit - 1)).saturating_add(1).min(bytes.end);
        (start < bytes.end).then_some(start..next)
    })
}
