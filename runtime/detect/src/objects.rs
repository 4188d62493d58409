//! Finds, makes and ends the state of locks, atomics and the like.
//!
//! An object is made on first use, and its first byte is marked in the shadow. A plain write over that
//! byte, or the release of its memory, ends it. One that annotations describe has a key of its own,
//! and only the release ends it. One in shared memory is kept at its [home](aliases), which is only
//! looked for once its own address has turned out to have none.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_engine::{Bytes, LockState, Misuse, WORD_BYTES};
use racewarden_recording::Op;
use racewarden_store::map::CHUNK_BITS;
use racewarden_store::shadow::Granule;
use racewarden_store::stacks::{Site, StackId};
use racewarden_store::sync::{Locked, SyncVar, address_of_key};
use racewarden_store::trace;
use racewarden_sys::arch::{self, ADDRESS_BITS};
use racewarden_sys::cache::scatter;
use smallvec::SmallVec;

use crate::problem::Problem;
use crate::tables::Object;
use crate::thread::{Caches, Thread};
use crate::{aliases, lock_order, record};

const ANNOTATED: usize = 1 << ADDRESS_BITS;

/// Counts the times that a lock was taken from its holder: unlocked by another thread, or ended. A
/// thread that sees it change checks its own list.
static REVOCATIONS: AtomicU64 = AtomicU64::new(0);

#[inline(always)]
pub(crate) fn revocations() -> u64 {
    REVOCATIONS.load(Ordering::Acquire)
}

#[cold]
pub(crate) fn count_revocation() {
    REVOCATIONS.fetch_add(1, Ordering::Release);
}

/// What stands for the address of an object that annotations describe. They may give any number as
/// an address: one that can be none gets a place in the first chunk, where two may rarely meet.
pub fn annotation_key(address: usize) -> usize {
    ANNOTATED
        | match address {
            ..ANNOTATED => aliases::key(address),
            _ => scatter(address as u64) as usize >> (usize::BITS - CHUNK_BITS),
        }
}

#[inline(always)]
pub(crate) fn find(key: usize) -> Option<&'static SyncVar<Object>> {
    SyncVar::find(key).or_else(|| SyncVar::find(aliases::home(key)?))
}

/// Comes before the lock or atomic at `address` is changed. Its own cache line, its record's and its
/// shadow's may each be another processor's, and are then fetched at once and not in turn.
#[inline(always)]
pub fn prefetch(address: usize) {
    arch::prefetch_to_write(address);
    if let Some(granule) = Granule::existing(address) {
        granule.prefetch();
        SyncVar::<Object>::prefetch(address);
    }
}

/// The thread has allocated a block at `address`.
#[inline(always)]
pub(crate) fn expect_at(caches: &mut Caches, address: usize) {
    if caches.expected_objects != 0 {
        caches.expected_objects -= 1;
        SyncVar::<Object>::prefetch_link(address);
    }
}

/// Locks the object at `key`, if there is one.
#[inline]
pub(crate) fn existing(key: usize) -> Option<Locked<Object>> {
    SyncVar::lock_existing(key).or_else(|| SyncVar::lock_existing(aliases::home(key)?))
}

/// Locks the object at `address`, which lies in `granule`, if that is plain to do.
#[inline(always)]
pub(crate) fn try_lock(granule: Granule, address: usize) -> Option<Locked<Object>> {
    granule
        .is_marked(address)
        .then(|| SyncVar::try_lock(address))?
}

/// Locks the object at `key`, making it if need be.
#[inline(always)]
pub(crate) fn lock(caches: &mut Caches, key: usize) -> Locked<Object> {
    Granule::existing(key)
        .and_then(|granule| try_lock(granule, key))
        .unwrap_or_else(|| lock_slowly(caches, key))
}

/// Locks the object at `address`, making it if need be, and gives the key that it is kept under.
#[inline(always)]
pub(crate) fn lock_with_key(caches: &mut Caches, address: usize) -> (Locked<Object>, usize) {
    match Granule::existing(address).and_then(|granule| try_lock(granule, address)) {
        Some(object) => (object, address),
        None => (lock_slowly(caches, address), aliases::key(address)),
    }
}

/// Locks the object at `key`, and makes one only if it `is_needed`.
#[inline(always)]
pub(crate) fn lock_if(caches: &mut Caches, key: usize, is_needed: bool) -> Option<Locked<Object>> {
    match Granule::existing(key).and_then(|granule| try_lock(granule, key)) {
        None if is_needed || find(key).is_some() => Some(lock_slowly(caches, key)),
        object => object,
    }
}

#[inline(never)]
fn lock_slowly(caches: &mut Caches, key: usize) -> Locked<Object> {
    let (object, granule) = (
        SyncVar::lock(aliases::key(key), &mut caches.objects),
        Granule::at(address_of_key(key)),
    );
    if !granule.is_marked(key) {
        granule.mark(key);
        aliases::home(key).inspect(|&home| Granule::at(home).mark(home));
        caches.expected_objects = 4;
    }
    object
}

/// A number that tells the object at `address` from every other, and from those that have been there.
pub fn identity(thread: &mut Thread, address: usize) -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    let mut object = lock(&mut thread.caches, address);
    let identity = &mut object.attachment().identity;
    if *identity == 0 {
        *identity = LAST.fetch_add(1, Ordering::Relaxed) + 1;
    }
    *identity
}

/// Keeps `note` with the object at `key`, until that ends.
pub fn set_note(thread: &mut Thread, key: usize, note: usize) {
    lock(&mut thread.caches, key).attachment().note = note;
}

/// What is kept with the object at `key`, or 0.
pub fn note(key: usize) -> usize {
    let note = existing(key).and_then(|mut object| Some(object.existing_attachment()?.note));
    note.unwrap_or(0)
}

/// Keeps `note`, which is not 0, with the object at `key` unless that has one. Gives the one that it has.
pub fn first_note(thread: &mut Thread, key: usize, note: usize) -> usize {
    let mut object = lock(&mut thread.caches, key);
    let kept = &mut object.attachment().note;
    if *kept == 0 {
        *kept = note;
    }
    *kept
}

/// Ends the object at `key`.
pub fn reset(thread: &mut Thread, key: usize) {
    let ended = existing(key).and_then(|mut object| {
        if trace::is_on() {
            trace::append(record::object_event(Op::Reset, key), StackId::ROOT);
        }
        object.end()
    });
    if let Some(lock) = ended {
        lock_ended(thread, key, lock, None);
    }
}

/// Ends the objects that start in `bytes` of the word at `word`, but for those of annotations.
pub(crate) fn overwrite(thread: &mut Thread, word: usize, bytes: Bytes) {
    if bytes == Bytes::ALL
        && aliases::home(word).is_none()
        && SyncVar::<Object>::keys_in_word(word).all(|key| key < ANNOTATED)
    {
        Granule::at(word).unmark_word(word);
        return end_all(thread, word..word + WORD_BYTES, None);
    }
    // Threads may be using the other objects, so the word's records stay.
    for offset in (0..WORD_BYTES).filter(|offset| bytes.0 >> offset & 1 != 0) {
        reset(thread, word + offset);
    }
}

/// Ends all the objects of some words, which the call at `freed_at` may be freeing.
#[inline]
pub(crate) fn end_all(thread: &mut Thread, words: Range<usize>, freed_at: Option<Site>) {
    let mut locks = SmallVec::<[(usize, LockState<StackId>); 1]>::new();
    SyncVar::remove_range(words, &mut thread.caches.objects, |key, object| {
        locks.extend(object.end().map(|lock| (key, lock)))
    });
    for (key, lock) in locks {
        lock_ended(thread, key, lock, freed_at);
    }
}

/// Ends all the objects of some words when no thread can be asked. A cycle through one is lost.
pub(crate) fn end_anonymously(caches: &mut Caches, words: Range<usize>) {
    SyncVar::remove_range(words, &mut caches.objects, |_, object| _ = object.end());
}

#[cold]
fn lock_ended(thread: &mut Thread, key: usize, lock: LockState<StackId>, freed_at: Option<Site>) {
    if lock.is_held() {
        count_revocation();
    }
    if freed_at.is_some() {
        queue_misuse(thread, freed_at, key, lock.check_free());
    }
    lock_order::queue(thread, lock_order::end(lock.id()));
}

/// Queues a misuse of the lock at `key`, if there is one: in the call at `site`, or else by ending.
#[inline]
pub(crate) fn queue_misuse(
    thread: &mut Thread,
    site: Option<Site>,
    key: usize,
    misuse: Option<Misuse<StackId>>,
) {
    if let Some(misuse) = misuse {
        let calls = thread.fast().calls();
        let stack = site.into_iter().flat_map(|site| calls.at(site)).collect();
        thread.queue(Problem::Misuse {
            stack,
            address: key,
            misuse,
        });
    }
}
