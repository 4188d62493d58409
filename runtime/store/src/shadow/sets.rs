//! Access sets: the reads of memory that many threads read at once, and the atomic accesses to words that
//! several keep using.
//!
//! Such accesses do not race with each other. So each thread keeps its own, in a set for each page and kind,
//! and neither takes a lock nor writes a line that the others read. An access that may conflict with them
//! goes through the page's sets. An entry counts only while the granule's marks have its bytes.
//!
//! A set is a bitmap while it has been used in one epoch only. Later accesses go to entries with a
//! timestamp, one for each word, which are made for an eighth of the page at a time.

use std::ptr::{NonNull, null_mut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU16, AtomicU32, AtomicU64, AtomicUsize};

use racewarden_engine::WORD_BYTES;
use racewarden_engine::time::{Epoch, Timestamp};
use racewarden_sys::arch::PAGE_BYTES;
use rustc_hash::FxHashMap;

use super::cell::{ATOMIC, GRANULE_BYTES, Mask, WRITE, WideCell};
use super::map::{Granule, PAGE_GRANULES, PageFlag, PageLock};

const PLANE_GRANULES: usize = 32;
const WORDS: usize = GRANULE_BYTES / WORD_BYTES;

/// An entry is a timestamp, counted from the set's first, above the bytes of its word.
const ENTRY_BYTES: u32 = u8::MAX as u32;
const LONGEST_LIFE: u32 = 1 << (u32::BITS - u8::BITS);

type Bitmap = [AtomicU16; PAGE_GRANULES];

struct Plane {
    entries: [[AtomicU32; WORDS]; PLANE_GRANULES],
    /// What is left of earlier entries whose bytes these do not cover.
    older: Link<Plane>,
}

/// A box that its owner fills once, while other threads may look.
struct Link<T>(AtomicPtr<T>);

impl<T> Link<T> {
    const fn empty() -> Self {
        Self(AtomicPtr::new(null_mut()))
    }

    #[inline(always)]
    fn get(&self) -> Option<&T> {
        // SAFETY: it is null, or a box that lives as long as the link.
        unsafe { self.0.load(Acquire).as_ref() }
    }
}

impl Link<Plane> {
    #[inline(always)]
    fn get_or_make<const ALLOCATES: bool>(&self) -> Option<&Plane> {
        if ALLOCATES && self.get().is_none() {
            let (entries, older) = (Default::default(), Self::empty());
            self.0
                .store(Box::into_raw(Box::new(Plane { entries, older })), Release);
        }
        self.get()
    }
}

impl<T> Drop for Link<T> {
    fn drop(&mut self) {
        if let Some(content) = NonNull::new(*self.0.get_mut()) {
            // SAFETY: it came from a box, which only this link has.
            drop(unsafe { Box::from_raw(content.as_ptr()) });
        }
    }
}

/// One thread id's accesses of one kind to one page. Only that thread adds to it.
#[repr(C)]
pub(super) struct Set {
    /// The thread, the kind, and the timestamp of the bitmap.
    first: WideCell,
    latest: AtomicU64,
    /// Its page and kind, or `DEAD` once that page has been cleared and no longer lists it.
    key: AtomicUsize,
    /// The page's next set, of any thread.
    next: AtomicPtr<()>,
    planes: [Link<Plane>; PAGE_GRANULES / PLANE_GRANULES],
    bitmap: Bitmap,
}

const DEAD: usize = usize::MAX;

#[inline(always)]
fn index_of(granule: Granule) -> usize {
    granule.address() / GRANULE_BYTES % PAGE_GRANULES
}

impl Set {
    /// How many timestamps `access` comes after the first.
    #[inline(always)]
    fn age(&self, access: WideCell) -> u32 {
        access.epoch().timestamp().0 - self.first.epoch().timestamp().0
    }

    #[inline(always)]
    fn bitmap_for(&self, access: WideCell) -> Option<&Bitmap> {
        (self.age(access) == 0).then_some(&self.bitmap)
    }

    /// Whether the set subsumes `access`.
    #[inline(always)]
    pub(super) fn holds(&self, granule: Granule, access: WideCell) -> bool {
        let index = index_of(granule);
        if let Some(bitmap) = self.bitmap_for(access) {
            return access.mask() & !bitmap[index].load(Relaxed) == 0;
        }
        let Some(plane) = self.planes[index / PLANE_GRANULES].get() else {
            return false;
        };
        let held = |word: usize| {
            let entry = plane.entries[index % PLANE_GRANULES][word].load(Relaxed);
            u8::try_from(entry ^ self.age(access) << u8::BITS).unwrap_or(0)
        };
        access.mask() & !Mask::from_le_bytes([held(0), held(1)]) == 0
    }

    /// Adds `access`, and tells whether it could. If it `ALLOCATES`, it always can.
    #[inline(always)]
    pub(super) fn add<const ALLOCATES: bool>(&self, granule: Granule, access: WideCell) -> bool {
        let index = index_of(granule);
        if let Some(bitmap) = self.bitmap_for(access) {
            bitmap[index].store(bitmap[index].load(Relaxed) | access.mask(), Release);
            return true;
        }
        self.latest.store(access.epoch().to_bits(), Relaxed);
        let Some(plane) = self.planes[index / PLANE_GRANULES].get_or_make::<ALLOCATES>() else {
            return false;
        };
        let (index, age) = (index % PLANE_GRANULES, self.age(access) << u8::BITS);
        let [low, high] = access.mask().to_le_bytes().map(u32::from);
        if low != 0 && high != 0 && !plane.add::<ALLOCATES>(index, 0, age | low) {
            return false;
        }
        let (word, bytes) = if high != 0 { (1, high) } else { (0, low) };
        plane.add::<ALLOCATES>(index, word, age | bytes)
    }

    /// A cell of its kind, with no bytes, that comes after all in the set.
    pub(super) fn latest(&self) -> WideCell {
        WideCell::new(
            Epoch::from_bits(self.latest.load(Relaxed)),
            self.first.kind(),
            0,
        )
    }

    fn planes_at(&self, index: usize) -> impl Iterator<Item = &[AtomicU32; WORDS]> {
        std::iter::successors(self.planes[index / PLANE_GRANULES].get(), |plane| {
            plane.older.get()
        })
        .map(move |plane| &plane.entries[index % PLANE_GRANULES])
    }

    /// Visits the latest access to each of these bytes of `granule`.
    pub(super) fn each_cell(
        &self,
        granule: Granule,
        mut mask: Mask,
        mut visit: impl FnMut(WideCell),
    ) {
        let (index, first) = (index_of(granule), self.first.epoch());
        let mut offer = |age: u32, bytes: Mask| {
            if bytes & mask != 0 {
                let epoch = Epoch::new(first.thread(), Timestamp(first.timestamp().0 + age));
                visit(WideCell::new(epoch, self.first.kind(), bytes & mask));
                mask &= !bytes;
            }
        };
        for (word, entry) in self
            .planes_at(index)
            .flat_map(|entries| entries.iter().enumerate())
        {
            let entry = entry.load(Acquire);
            offer(
                entry >> u8::BITS,
                Mask::from(entry as u8) << (word * WORD_BYTES),
            );
        }
        offer(0, self.bitmap[index].load(Acquire));
    }

    /// Forgets the accesses to these bytes of `granule`.
    pub(super) fn wipe(&self, granule: Granule, mask: Mask) {
        let index = index_of(granule);
        for (entry, bytes) in self
            .planes_at(index)
            .flat_map(|it| it.iter().zip(mask.to_le_bytes()))
        {
            if entry.load(Relaxed) & u32::from(bytes) != 0 {
                entry.fetch_and(!u32::from(bytes), Relaxed);
            }
        }
        if self.bitmap[index].load(Relaxed) & mask != 0 {
            self.bitmap[index].fetch_and(!mask, Relaxed);
        }
    }
}

impl Plane {
    /// Puts `new` in a word's entry, and moves what is left of the old one to an older plane.
    #[inline(always)]
    fn add<const ALLOCATES: bool>(&self, index: usize, word: usize, new: u32) -> bool {
        let entry = &self.entries[index][word];
        let old = entry.load(Relaxed);
        if (old ^ new) <= ENTRY_BYTES {
            entry.store(old | new, Release);
            return true;
        }
        if old & !new & ENTRY_BYTES != 0 {
            let Some(older) = self.older.get_or_make::<ALLOCATES>() else {
                return false;
            };
            let oldest = &older.entries[index][word];
            let left = oldest.load(Relaxed) & !((old | new) & ENTRY_BYTES);
            if left & ENTRY_BYTES != 0 {
                if !ALLOCATES {
                    return false;
                }
                older.push_down(index, word, left);
            }
            oldest.store(old & !(new & ENTRY_BYTES), Release);
        }
        entry.store(new, Release);
        true
    }

    #[cold]
    fn push_down(&self, index: usize, word: usize, entry: u32) {
        if let Some(older) = self.older.get_or_make::<true>() {
            older.add::<true>(index, word, entry);
        }
    }
}

impl Granule {
    /// The sets of its page, of every thread.
    pub(super) fn page_sets(self, lock: &PageLock) -> impl Iterator<Item = &Set> {
        // SAFETY: a link is null or a set. A set is freed only once it is dead, and it is taken off the
        // list before that, under the lock.
        let follow = |link: &AtomicPtr<()>| unsafe { link.load(Relaxed).cast::<Set>().as_ref() };
        std::iter::successors(follow(self.sets(lock)), move |set| follow(&set.next))
    }

    /// Ends the sets of its page, which is being cleared. Their threads free them.
    pub(super) fn end_page_sets(self, lock: &PageLock) {
        let mut next = self.sets(lock).swap(null_mut(), Relaxed).cast::<Set>();
        while !next.is_null() {
            // SAFETY: the set was on the list, so it lives until this store, after which it is not used.
            unsafe {
                let key = &raw const (*next).key;
                next = (*next).next.load(Relaxed).cast();
                (*key).store(DEAD, Release);
            }
        }
        self.unflag_page(PageFlag::HasSets);
        self.unflag_page(PageFlag::HasStaleSets);
    }
}

/// A set that its thread has leaked, and frees once it is dead.
struct Owned(NonNull<Set>);

// SAFETY: a set is shared between threads, and only changed through atomics.
unsafe impl Send for Owned {}

impl Owned {
    #[inline(always)]
    fn get(&self) -> &Set {
        // SAFETY: only `drop` frees it.
        unsafe { self.0.as_ref() }
    }

    #[inline(always)]
    fn is_dead(&self) -> bool {
        self.get().key.load(Acquire) == DEAD
    }
}

impl Drop for Owned {
    /// A set that is still listed stays for good.
    fn drop(&mut self) {
        if self.is_dead() {
            // SAFETY: it came from a box, and no other thread can reach a dead set.
            drop(unsafe { Box::from_raw(self.0.as_ptr()) });
        }
    }
}

/// One thread id's sets.
#[derive(Default)]
pub struct Sets {
    /// By page and kind.
    all: FxHashMap<usize, Owned>,
    /// Some of them, by the low bits of their keys. It is empty, or a power of two long.
    recent: Vec<Option<NonNull<Set>>>,
}

// SAFETY: as for `Owned`.
unsafe impl Send for Sets {}

#[inline(always)]
fn key(granule: Granule, access: WideCell) -> usize {
    // The kinds of a page differ in their low bits as well.
    const KIND: usize = 1 << 48 | 0x255;
    granule.address() / PAGE_BYTES + ((access.0 & (WRITE | ATOMIC)) / ATOMIC) as usize * KIND
}

impl Sets {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// The set that `access` belongs in, if there is one.
    #[inline(always)]
    pub(super) fn find(&mut self, granule: Granule, access: WideCell) -> Option<&Set> {
        let key = key(granule, access);
        let index = key & self.recent.len().wrapping_sub(1);
        // SAFETY: a set leaves `recent` when it leaves `all`, which keeps it alive until then.
        let recent = self.recent.get(index)?.map(|set| unsafe { set.as_ref() });
        let set = match recent {
            Some(set) if set.key.load(Relaxed) == key => set,
            _ => self.recall(key, index)?,
        };
        // A thread that runs out of timestamps takes a new id.
        (set.first.thread() == access.thread() && set.age(access) < LONGEST_LIFE).then_some(set)
    }

    #[cold]
    #[inline(never)]
    extern "C" fn recall(&mut self, key: usize, index: usize) -> Option<&Set> {
        let set = self.all.get(&key).filter(|set| !set.is_dead())?;
        *self.recent.get_mut(index)? = Some(set.0);
        Some(set.get())
    }

    /// Adds `access` to its set, which is made if need be.
    pub(super) fn add(&mut self, granule: Granule, access: WideCell, lock: &PageLock) {
        if self.find(granule, access).is_none() {
            self.make(granule, access, lock);
        }
        if let Some(set) = self.find(granule, access) {
            set.add::<true>(granule, access);
        }
    }

    #[cold]
    fn make(&mut self, granule: Granule, access: WideCell, lock: &PageLock) {
        if self.all.len() == self.all.capacity() {
            self.all.retain(|_, set| !set.is_dead());
            self.all.reserve(self.all.len() + 1);
            self.recent = vec![None; (4 * self.all.capacity()).next_power_of_two()];
        }
        let key = key(granule, access);
        let set = NonNull::from(Box::leak(Box::new(Set {
            first: access.with_mask(0),
            latest: AtomicU64::new(access.epoch().to_bits()),
            bitmap: [const { AtomicU16::new(0) }; _],
            key: AtomicUsize::new(key),
            next: AtomicPtr::new(granule.sets(lock).load(Relaxed)),
            planes: [const { Link::empty() }; _],
        })));
        granule.sets(lock).store(set.as_ptr().cast(), Release);
        granule.flag_page(PageFlag::HasSets);
        let index = key % self.recent.len();
        self.recent[index] = Some(set);
        self.all.insert(key, Owned(set));
    }
}
