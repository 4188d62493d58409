//! Records that are found straight from an address, such as the clocks of a lock or an atomic.
//!
//! A tag of each word leads to a chain of the records whose addresses lie in that word. A record is
//! made on first use, and has a spin lock of its own. It is never freed, only given to another key, so
//! a thread may follow a stale link and finds out once it holds the lock.
//!
//! A key is an address, perhaps with bits above the address space. Keys that differ only in those
//! bits have separate records in the same word.

use std::ops::{Deref, DerefMut, Range};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering};

use racewarden_engine::WORD_BYTES;
use racewarden_sys::arch::{ADDRESS_BITS, prefetch_to_write};
use racewarden_sys::free_list::{FreeList, Pool};
use racewarden_sys::rank::Rank;
use racewarden_sys::spin::{SpinGuard, SpinLocked};

use crate::tags::{Tag, WordTag};

/// What a table stores.
///
/// # Safety
///
/// No other type has the same `TAG`.
pub unsafe trait Stored: Default + Send + 'static {
    const TAG: WordTag;
    /// A type with the alignment that a record should have.
    type Alignment: Default + Sync;

    /// The word that [`SyncVar::peek`] gives. It is 0 for the default value.
    fn digest(&self) -> u64;
}

/// The address that `key` stands for.
#[inline(always)]
pub fn address_of_key(key: usize) -> usize {
    key % (1 << ADDRESS_BITS)
}

/// The record of one key.
#[derive(Default)]
#[repr(C)]
pub struct SyncVar<T: Stored> {
    alignment: [T::Alignment; 0],
    /// A copy of the value's digest, for readers who do not lock.
    digest: AtomicU64,
    /// The next record in the same word.
    next: Tag,
    value: SpinLocked<T>,
}

/// The free records that all threads share.
pub type SyncPool<T, const RANK: Rank> = Pool<SyncVar<T>, RANK>;
/// One thread's free records.
pub type Spares<T, const RANK: Rank> = FreeList<SyncVar<T>, RANK>;

/// A record that this thread has locked.
pub struct Locked<T: Stored> {
    var: &'static SyncVar<T>,
    value: SpinGuard<'static, T>,
}

impl<T: Stored> SyncVar<T> {
    #[inline(always)]
    fn follow(link: *mut ()) -> Option<&'static Self> {
        // SAFETY: only this type uses its tag, so a link is null or a record. Records are never freed.
        unsafe { link.cast::<Self>().as_ref() }
    }

    /// The chain reads a record's link before it yields the record.
    #[inline(always)]
    fn chain(head: *mut ()) -> impl Iterator<Item = &'static Self> {
        std::iter::successors(Self::follow(head), |var| {
            Self::follow(var.next.load(Ordering::Acquire))
        })
    }

    #[inline(always)]
    fn head(address: usize) -> *mut () {
        T::TAG
            .existing(address)
            .map_or(null_mut(), |tag| tag.load(Ordering::Acquire))
    }

    #[inline(always)]
    pub fn find(key: usize) -> Option<&'static Self> {
        Self::chain(Self::head(address_of_key(key))).find(|var| var.value.address() == key)
    }

    /// Starts to fetch the first record of the word that holds `address`, to lock it.
    #[inline(always)]
    pub fn prefetch(address: usize) {
        const LINE_BYTES: usize = 64;
        let head = Self::head(address).addr();
        if head != 0 {
            // What lies further on is seldom written, and so can stay in every processor's cache.
            prefetch_to_write(head);
            prefetch_to_write(head + LINE_BYTES);
        }
    }

    /// Starts to fetch the link that a new record at `address` would be put in.
    #[inline(always)]
    pub fn prefetch_link(address: usize) {
        (T::TAG.existing(address)).inspect(|tag| prefetch_to_write(tag.as_ptr().addr()));
    }

    /// The keys that have records in the word that holds `address`.
    pub fn keys_in_word(address: usize) -> impl Iterator<Item = usize> {
        Self::chain(Self::head(address)).map(|var| var.value.address())
    }

    /// The result of `read` and the digest that goes with it, unless the record changed meanwhile.
    #[inline(always)]
    pub fn peek<R>(&self, key: usize, read: impl FnOnce() -> R) -> Option<(R, u64)> {
        self.value
            .read_unlocked(key, || (read(), self.digest.load(Ordering::Acquire)))
    }

    /// Locks the record of `key` if it is the first of its word, and nobody holds it.
    #[inline(always)]
    pub fn try_lock(key: usize) -> Option<Locked<T>> {
        let var = Self::follow(Self::head(key)).filter(|var| var.value.address() == key)?;
        Some(Locked {
            var,
            value: var.value.try_lock_at(key)?,
        })
    }

    /// Locks the record of `key`, if there is one.
    pub fn lock_existing(key: usize) -> Option<Locked<T>> {
        let var = Self::find(key)?;
        Some(Locked {
            var,
            value: var.value.lock_at(key)?,
        })
    }

    /// Locks the record of `key`, making it if need be.
    #[inline(never)]
    pub fn lock<const RANK: Rank>(key: usize, spares: &mut Spares<T, RANK>) -> Locked<T> {
        let tag = T::TAG.at(key);
        loop {
            let head = tag.load(Ordering::Acquire);
            let locked = match Self::chain(head).find(|var| var.value.address() == key) {
                Some(var) => var.value.lock_at(key).map(|value| Locked { var, value }),
                None => Self::insert(tag, head, key, spares),
            };
            if let Some(locked) = locked {
                return locked;
            }
        }
    }

    /// `None` if the word's first record is not `head` any more.
    fn insert<const RANK: Rank>(
        tag: &AtomicPtr<()>,
        head: *mut (),
        key: usize,
        spares: &mut Spares<T, RANK>,
    ) -> Option<Locked<T>> {
        let var = spares.take();
        let locked = Locked {
            var,
            value: var.value.lock(),
        };
        locked.value.give_to(key);
        var.next.store(head, Ordering::Release);
        let new = std::ptr::from_ref(var).cast_mut().cast();
        if tag
            .compare_exchange(head, new, Ordering::SeqCst, Ordering::Relaxed)
            .is_ok()
        {
            return Some(locked);
        }
        locked.recycle(spares);
        None
    }

    /// Removes the records of whole words. `clear` gets each key and value, and leaves a value that
    /// acts as the default one.
    #[inline]
    pub fn remove_range<const RANK: Rank>(
        words: Range<usize>,
        spares: &mut Spares<T, RANK>,
        mut clear: impl FnMut(usize, &mut T),
    ) {
        let tags = words
            .step_by(WORD_BYTES)
            .filter_map(|word| T::TAG.existing(word));
        for tag in tags.filter(|tag| !tag.load(Ordering::Relaxed).is_null()) {
            for var in Self::chain(tag.swap(null_mut(), Ordering::AcqRel)) {
                let mut locked = Locked {
                    var,
                    value: var.value.lock(),
                };
                clear(var.value.address(), &mut locked);
                locked.recycle(spares);
            }
        }
    }
}

impl<T: Stored> Locked<T> {
    fn recycle<const RANK: Rank>(self, spares: &mut Spares<T, RANK>) {
        let var = self.var;
        self.value.give_to(0);
        drop(self);
        spares.put(var);
    }
}

impl<T: Stored> Deref for Locked<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: Stored> DerefMut for Locked<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl<T: Stored> Drop for Locked<T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.var
            .digest
            .store(self.value.digest(), Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Mutex;

    use racewarden_sys::cache::scatter;
    use racewarden_sys::rank::SYNC_POOL;

    use super::*;

    #[derive(Default)]
    struct Count(u64);

    // SAFETY: no other type in this crate has a tag.
    unsafe impl Stored for Count {
        const TAG: WordTag = WordTag::Sync;
        type Alignment = u64;

        fn digest(&self) -> u64 {
            self.0
        }
    }

    static POOL: SyncPool<Count, SYNC_POOL> = SyncPool::new(Vec::new());

    /// Every increment is found once: in a record at the end, or when its record is removed.
    #[test]
    fn the_table_counts_like_a_map_under_one_mutex() {
        const WORDS: Range<usize> = 0x3000_0000_0000..0x3000_0000_0020;
        let (expected, removed) = (Mutex::new(BTreeMap::new()), Mutex::new(BTreeMap::new()));
        let add = |map: &Mutex<BTreeMap<usize, u64>>, key, count| {
            *map.lock().unwrap().entry(key).or_insert(0) += count
        };
        let remove = |words, spares: &mut _| {
            SyncVar::<Count>::remove_range::<SYNC_POOL>(words, spares, |key, count| {
                add(&removed, key, std::mem::take(&mut count.0))
            });
        };
        std::thread::scope(|scope| {
            for seed in 0..8_u64 {
                let (add, remove, expected) = (&add, &remove, &expected);
                scope.spawn(move || {
                    let mut spares = Spares::new(&POOL);
                    for step in 0..20_000 {
                        let [offset, space, action, ..] = scatter(scatter(seed << 32 | step) >> 7)
                            .to_be_bytes()
                            .map(usize::from);
                        let address = WORDS.start + offset % WORDS.len() / 2 * 2;
                        let key = address | (space % 2) << ADDRESS_BITS;
                        if action < 8 {
                            let word = address / WORD_BYTES * WORD_BYTES;
                            remove(word..word + WORD_BYTES, &mut spares);
                        } else {
                            SyncVar::try_lock(key)
                                .unwrap_or_else(|| SyncVar::lock(key, &mut spares))
                                .0 += 1;
                            add(expected, key, 1);
                        }
                    }
                });
            }
        });
        let mut spares = Spares::new(&POOL);
        let count = SyncVar::lock(WORDS.start, &mut spares).0;
        assert_eq!(
            SyncVar::<Count>::find(WORDS.start)
                .unwrap()
                .peek(WORDS.start, || ()),
            Some(((), count))
        );
        remove(WORDS, &mut spares);
        assert!(SyncVar::<Count>::find(WORDS.start).is_none());
        assert_eq!(*removed.lock().unwrap(), *expected.lock().unwrap());
    }
}
