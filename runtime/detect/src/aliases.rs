//! Shared memory, of which one byte may have several addresses, at once or in turn.
//!
//! A page of it gets a *home* when a lock or an atomic in it is first used: a page of reserved addresses,
//! under which the objects are kept whichever mapping they are reached through. Accesses are still
//! checked at the address that the program used.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use racewarden_sys::arch::{ADDRESS_BITS, PAGE_BYTES};
use racewarden_sys::lock::Mutex;
use racewarden_sys::{pages, rank};

/// How many files and segments keep their objects while they are not mapped.
const MOST_UNMAPPED: usize = 1024;
const ARENA_BYTES: usize = 1 << 30;

const CACHED_PAGES: usize = 1 << 16;
const PAGE_NUMBER_BITS: u32 = ADDRESS_BITS - PAGE_BYTES.ilog2();

/// Recent answers, by the low bits of a page's number. Each has the other bits, and below them the
/// number of the home, or of the page itself if it is not shared. Only [`TABLE`]'s holder writes.
static CACHE: [AtomicU64; CACHED_PAGES] = [const { AtomicU64::new(0) }; CACHED_PAGES];

/// All shared mappings lie between these.
static LOWEST: AtomicUsize = AtomicUsize::new(0);
static HIGHEST: AtomicUsize = AtomicUsize::new(0);

pub static TABLE: Mutex<Table, { rank::ALIASES }> = Mutex::new(Table {
    mappings: BTreeMap::new(),
    counts: BTreeMap::new(),
    homes: BTreeMap::new(),
    unmapped: VecDeque::new(),
    arenas: Vec::new(),
    unused: 0..0,
    spare: Vec::new(),
});

/// What a shared mapping shows a part of.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Backing {
    File {
        device: u64,
        inode: u64,
        /// Tells apart the files that have had the inode.
        generation: u64,
    },
    /// A System V segment, by its id.
    Segment(i32),
    Anonymous(u64),
}

impl Backing {
    /// Anonymous memory that no other mapping shows.
    pub fn fresh() -> Self {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        Self::Anonymous(COUNT.fetch_add(1, Ordering::Relaxed))
    }
}

/// A page of shared memory: its backing, and its offset in bytes.
pub type Position = (Backing, usize);

pub struct Table {
    /// By their starts: each one's end, and the position of its first page.
    mappings: BTreeMap<usize, (usize, Position)>,
    /// How many mappings each backing has.
    counts: BTreeMap<Backing, usize>,
    homes: BTreeMap<Position, usize>,
    /// The backings that have homes and no mapping, oldest first.
    unmapped: VecDeque<Backing>,
    /// The start of each reservation of homes.
    arenas: Vec<usize>,
    /// What is left of the last one.
    unused: Range<usize>,
    spare: Vec<usize>,
}

/// The key of the object at `address`, if that is in shared memory.
#[inline(always)]
pub(crate) fn home(address: usize) -> Option<usize> {
    if address >= HIGHEST.load(Ordering::Relaxed) {
        return None;
    }
    look_up(address)
}

/// The key of the object at `address`. A key is its own key.
#[inline(always)]
pub fn key(address: usize) -> usize {
    home(address).unwrap_or(address)
}

#[cold]
#[inline(never)]
fn look_up(address: usize) -> Option<usize> {
    if address < LOWEST.load(Ordering::Relaxed) {
        return None;
    }
    let page = address / PAGE_BYTES;
    let (entry, tag) = (&CACHE[page % CACHED_PAGES], (page / CACHED_PAGES) as u64);
    let mut cached = entry.load(Ordering::Acquire);
    if cached == 0 || cached >> PAGE_NUMBER_BITS != tag {
        let mut table = TABLE.lock();
        let home = table.home_of(page * PAGE_BYTES);
        cached = tag << PAGE_NUMBER_BITS | home.map_or(page, |home| home / PAGE_BYTES) as u64;
        entry.store(cached, Ordering::Release);
    }
    let home = cached as usize % (1 << PAGE_NUMBER_BITS);
    (home != page).then_some(home * PAGE_BYTES + address % PAGE_BYTES)
}

/// Whether `key` is that of an object in shared memory.
pub fn is_home(key: usize) -> bool {
    let holds = |&start: &usize| key.wrapping_sub(start) < ARENA_BYTES;
    TABLE.lock().arenas.iter().any(holds)
}

/// The shared mapping that holds the page at `start`: where it ends, and what that page shows.
pub fn mapping_at(start: usize) -> Option<(usize, Position)> {
    may_be_shared(&(start..start + 1)).then(|| TABLE.lock().mapping_at(start))?
}

fn may_be_shared(bytes: &Range<usize>) -> bool {
    bytes.start < HIGHEST.load(Ordering::Relaxed) && LOWEST.load(Ordering::Relaxed) < bytes.end
}

/// From here on `pages` show shared memory from `position` on, or else none. Gives the homes whose memory
/// is gone. The caller ends their objects, and then calls [`recycle`].
pub(crate) fn replace(pages: Range<usize>, position: Option<Position>) -> Vec<usize> {
    if pages.is_empty() || position.is_none() && !may_be_shared(&pages) {
        return Vec::new();
    }
    let mut table = TABLE.lock();
    let replaced = table.cut(&pages);
    if let Some(position) = position {
        table.add(pages.clone(), position);
    }
    if position.is_some() || !replaced.is_empty() {
        table.publish(&pages);
    }
    let gone = replaced.into_iter().flat_map(|it| table.release(it));
    gone.collect()
}

pub(crate) fn recycle(home: usize) {
    TABLE.lock().spare.push(home);
}

fn all_of(backing: Backing) -> std::ops::RangeInclusive<Position> {
    (backing, 0)..=(backing, usize::MAX)
}

impl Table {
    fn mapping_at(&self, page: usize) -> Option<(usize, Position)> {
        let (start, &(end, (backing, offset))) = self.mappings.range(..=page).next_back()?;
        (page < end).then(|| (end, (backing, offset + (page - start))))
    }

    fn home_of(&mut self, page: usize) -> Option<usize> {
        let (_, position) = self.mapping_at(page)?;
        if let Some(&home) = self.homes.get(&position) {
            return Some(home);
        }
        if self.spare.is_empty() && self.unused.is_empty() {
            let start = pages::reserve_apart(ARENA_BYTES)?;
            self.arenas.push(start);
            self.unused = start..start + ARENA_BYTES;
        }
        let home = self.spare.pop().unwrap_or_else(|| {
            self.unused.start += PAGE_BYTES;
            self.unused.start - PAGE_BYTES
        });
        self.homes.insert(position, home);
        Some(home)
    }

    fn add(&mut self, pages: Range<usize>, position @ (backing, _): Position) {
        if pages.is_empty() {
            return;
        }
        self.mappings.insert(pages.start, (pages.end, position));
        let count = self.counts.entry(backing).or_default();
        *count += 1;
        if *count == 1 {
            self.unmapped.retain(|&it| it != backing);
        }
    }

    /// Takes `pages` out of the mappings. Gives the backing of each that it has changed, to release.
    fn cut(&mut self, pages: &Range<usize>) -> Vec<Backing> {
        let mut changed = Vec::new();
        while let Some((&start, &(end, (backing, offset)))) =
            self.mappings.range(..pages.end).next_back()
            && end > pages.start
        {
            self.mappings.remove(&start);
            self.add(start..pages.start, (backing, offset));
            self.add(pages.end..end, (backing, offset + (pages.end - start)));
            changed.push(backing);
        }
        changed
    }

    /// `backing` has one mapping less. Gives the homes that are no longer kept.
    fn release(&mut self, backing: Backing) -> Vec<usize> {
        let count = self.counts.entry(backing).or_insert(1);
        *count -= 1;
        if *count != 0 {
            return Vec::new();
        }
        self.counts.remove(&backing);
        let has_homes = self.homes.range(all_of(backing)).next().is_some();
        let gone = if has_homes && !matches!(backing, Backing::Anonymous(_)) {
            self.unmapped.push_back(backing);
            (self.unmapped.len() > MOST_UNMAPPED).then(|| self.unmapped.pop_front())
        } else {
            Some(Some(backing))
        };
        let Some(gone) = gone.flatten() else {
            return Vec::new();
        };
        let homes = self.homes.extract_if(all_of(gone), |_, _| true);
        homes.map(|(_, home)| home).collect()
    }

    /// Shows a change of `pages` to the threads that do not take the lock.
    fn publish(&self, pages: &Range<usize>) {
        let numbers = pages.start / PAGE_BYTES..pages.end / PAGE_BYTES;
        let entries = numbers
            .take(CACHED_PAGES)
            .map(|it| &CACHE[it % CACHED_PAGES]);
        for entry in entries.filter(|it| it.load(Ordering::Relaxed) != 0) {
            entry.store(0, Ordering::Relaxed);
        }
        let (first, last) = (self.mappings.keys().next(), self.mappings.values().last());
        LOWEST.store(first.copied().unwrap_or(0), Ordering::Relaxed);
        HIGHEST.store(last.map_or(0, |&(end, _)| end), Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_has_one_key_for_as_long_as_its_memory_lasts() {
        const BASE: usize = 0x3000_0000_0000;
        let pages = |first: usize, end: usize| BASE + first * PAGE_BYTES..BASE + end * PAGE_BYTES;
        let key_in = |page: usize| home(BASE + page * PAGE_BYTES + 24);
        let (segment, anonymous) = (Backing::Segment(7), Backing::fresh());
        replace(pages(0, 4), Some((segment, 0)));
        replace(pages(8, 10), Some((segment, 2 * PAGE_BYTES)));
        replace(pages(12, 13), Some((anonymous, 0)));
        let [second, third, fourth] = [1, 2, 3].map(|page| key_in(page).unwrap());
        assert!(second != third && is_home(third) && key(third) == third);
        assert_eq!([5, 8, 9].map(key_in), [None, Some(third), Some(fourth)]);

        assert!(replace(pages(2, 3), None).is_empty());
        assert_eq!([1, 2, 3].map(key_in), [Some(second), None, Some(fourth)]);

        let last = key_in(12).unwrap();
        assert_eq!(replace(pages(0, 16), None), [last - 24]);
        replace(pages(5, 6), Some((segment, PAGE_BYTES)));
        assert_eq!([1, 5, 12].map(key_in), [None, Some(second), None]);
    }
}
