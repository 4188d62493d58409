//! Anonymous mappings.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::arch::PAGE_BYTES;

fn map_with(hint: usize, len: usize, align: usize, flags: MapFlags) -> Option<usize> {
    let padded = len.checked_add(align.max(PAGE_BYTES) - PAGE_BYTES)?;
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel picks an unused address, whatever the hint.
    let mapping =
        unsafe { mm::mmap_anonymous(hint as _, padded, access, MapFlags::PRIVATE | flags) };
    let base = mapping.ok()? as usize;
    let start = base.next_multiple_of(align);
    // SAFETY: both ends belong to the new mapping, and nothing uses them.
    unsafe {
        unmap(base..start);
        unmap(start + len..base + padded);
    }
    Some(start)
}

/// Maps `len` bytes of zeros, a whole number of pages, at a multiple of `align`.
pub fn map(len: usize, align: usize) -> Option<usize> {
    map_with(0, len, align, MapFlags::empty())
}

/// Like [`map`], for memory of which little will be used. It stays out of core dumps.
pub fn reserve(len: usize, align: usize) -> Option<usize> {
    reserve_at(0, len, align)
}

/// Like [`reserve`], and if there is room, far from where the kernel puts the program's mappings. Among
/// those, the shadow of one would push the next into a GiB of its own, which then needs a shadow too.
pub fn reserve_apart(len: usize) -> Option<usize> {
    /// Above any address of an executable, and below those at which the kernel starts to map.
    static NEXT: AtomicUsize = AtomicUsize::new(0x68ab_0000_0000);
    reserve_at(NEXT.fetch_add(len, Ordering::Relaxed), len, PAGE_BYTES)
}

fn reserve_at(hint: usize, len: usize, align: usize) -> Option<usize> {
    let start = map_with(hint, len, align, MapFlags::NORESERVE)?;
    for advice in [Advice::LinuxDontDump, Advice::LinuxNoHugepage] {
        // SAFETY: neither advice changes the contents, and both may fail harmlessly.
        let _ = unsafe { mm::madvise(start as *mut _, len, advice) };
    }
    Some(start)
}

/// Keeps `pages` from being mapped by anyone else, and tells whether they were free.
pub fn occupy(pages: &Range<usize>) -> bool {
    let flags = MapFlags::PRIVATE | MapFlags::NORESERVE | MapFlags::FIXED_NOREPLACE;
    // SAFETY: with this flag, no mapping is replaced.
    unsafe { mm::mmap_anonymous(pages.start as _, pages.len(), ProtFlags::empty(), flags) }
        .is_ok_and(|start| start as usize == pages.start)
}

/// # Safety
///
/// Nothing uses the pages again.
pub unsafe fn unmap(pages: Range<usize>) {
    if !pages.is_empty() {
        // SAFETY: the caller's promise. If it fails, the pages merely stay.
        let _ = unsafe { mm::munmap(pages.start as *mut _, pages.len()) };
    }
}

/// Gives the whole pages within `bytes` back to the kernel, and tells whether it took them. If so,
/// they read as zeros from then on.
///
/// # Safety
///
/// The bytes are private anonymous memory that may turn to zeros at any moment.
pub unsafe fn discard(bytes: Range<usize>) -> bool {
    let pages = bytes.start.next_multiple_of(PAGE_BYTES)..bytes.end / PAGE_BYTES * PAGE_BYTES;
    // SAFETY: the caller's promise.
    pages.is_empty()
        || unsafe { mm::madvise(pages.start as *mut _, pages.len(), Advice::LinuxDontNeed) }.is_ok()
}

/// Has the kernel back `pages` now, in one call. Before Linux 5.14 that does nothing.
pub fn populate(pages: Range<usize>) {
    // SAFETY: the advice changes no contents, and may fail harmlessly.
    let _ = unsafe {
        mm::madvise(
            pages.start as *mut _,
            pages.len(),
            Advice::LinuxPopulateWrite,
        )
    };
}
