//! The clocks of locks, atomics and the like, found straight from their address.
//!
//! An object is made on first use. A plain write over its first byte, or the release of its memory,
//! ends it. One that annotations describe has a key of its own, and only the release ends it.

use std::ops::{Deref, DerefMut};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering};

use racewarden_engine::{Atomic, Bytes, Lock, Stamp, VectorClock, WORD_BYTES};

use super::slot::{OBJECTS, Value};
use super::{Conflict, Earlier, Local, Word};
use crate::arch::ADDRESS_BITS;
use crate::barrier::Barrier;
use crate::locks::{Binding, LockFacts};
use crate::sys::latch::{Held, Latched};
use crate::sys::lock::Mutex;
use crate::sys::memo::scatter;
use crate::sys::pool::Pool;

pub(crate) static POOL: Pool<Object> = Mutex::new(Vec::new());

const ANNOTATED: usize = 1 << ADDRESS_BITS;

/// What stands for the address of an object that annotations describe. They may give any number as
/// an address: one that can be none gets a place in the first chunk, where two may rarely meet.
pub(crate) fn annotation_key(address: usize) -> usize {
    ANNOTATED
        | match address {
            ..ANNOTATED => address,
            _ => scatter(address as u64) as usize >> (usize::BITS - super::CHUNK_BITS),
        }
}

/// Where the object lies that has `key` for an address.
#[inline(always)]
pub(crate) fn address_of_key(key: usize) -> usize {
    key & !ANNOTATED
}

/// What an address is being used as.
#[derive(Default)]
pub(crate) enum Clocks {
    #[default]
    Unused,
    /// Also a semaphore, a once control or a static's guard.
    Atomic(Atomic),
    Lock(Lock),
    Barrier(Box<Barrier>),
    Condition(Binding),
}

/// What an object is to the analyses that have clocks of their own.
#[derive(Default)]
pub(crate) struct Analyses {
    /// For locksets, to which locks order nothing.
    pub unlocked: Atomic,
    /// It is a lock that orders them all the same.
    pub is_monitor: bool,
    /// For lock order, if it counts the threads of a Rust scope: how far they have got.
    pub scoped_threads: VectorClock,
    /// For exploration, if it is an atomic: what a load may read.
    pub stores: Option<Box<crate::explore::Stores>>,
}

/// What each operation changes comes first, in the cache line of the latch.
#[derive(Default)]
#[repr(C)]
pub(crate) struct SyncState {
    pub clocks: Clocks,
    pub facts: LockFacts,
    analyses: Option<Box<Analyses>>,
    /// An annotation has released to it, so a store ends no release sequence.
    pub keeps_releases: bool,
}

macro_rules! used_as {
    ($method:ident, $variant:ident) => {
        /// Starts afresh if the address was last used as something else.
        #[inline(always)]
        pub(crate) fn $method(&mut self) -> &mut $variant {
            if !matches!(self.clocks, Clocks::$variant(_)) {
                std::hint::cold_path();
                self.clocks = Clocks::$variant($variant::default());
            }
            let Clocks::$variant(state) = &mut self.clocks else {
                unreachable!()
            };
            state
        }
    };
}

impl SyncState {
    used_as!(atomic, Atomic);
    used_as!(lock, Lock);

    pub(crate) fn analyses(&mut self) -> &mut Analyses {
        self.analyses.get_or_insert_default()
    }

    #[inline(always)]
    fn summary(&self) -> Stamp {
        match &self.clocks {
            // The lockset analysis may have something to learn where happens-before has not.
            _ if self.analyses.is_some() => Stamp::NEVER,
            Clocks::Atomic(atomic) => atomic.summary(),
            Clocks::Lock(lock) => lock.summary(),
            _ => Stamp::ORIGIN,
        }
    }

    /// Forgets everything, and tells the thread if that ends a lock that others know of.
    fn end(&mut self, address: usize, is_freed: bool, local: &mut Local) {
        let facts = std::mem::take(&mut self.facts);
        (self.analyses, self.keeps_releases) = (None, false);
        match &mut self.clocks {
            // Most objects are counts that do not live long, and the next needs the same room.
            Clocks::Atomic(atomic) => atomic.clear(),
            clocks => *clocks = Clocks::Unused,
        }
        if facts.outlives_its_memory() {
            local.conflicts.0.push(Conflict {
                address,
                with: Earlier::Lock { facts, is_freed },
            });
        }
    }
}

#[derive(Default)]
#[repr(C, align(64))]
pub(crate) struct Object {
    /// A copy of the state's summary, for readers who do not lock.
    summary: AtomicU64,
    /// The next object in the same word.
    next: AtomicPtr<Object>,
    state: Latched<SyncState>,
}

/// An object that this thread has locked.
pub(crate) struct HeldObject {
    object: &'static Object,
    state: Held<'static, SyncState>,
}

#[inline(always)]
fn chain(head: *mut Object) -> impl Iterator<Item = &'static Object> {
    // SAFETY: a link is null or an object, and objects are never freed.
    let follow = |link: *mut Object| unsafe { link.as_ref() };
    std::iter::successors(follow(head), move |object| {
        follow(object.next.load(Ordering::Acquire))
    })
}

impl Object {
    #[inline(always)]
    pub(crate) fn find(address: usize) -> Option<&'static Self> {
        let head = Word::existing(address_of_key(address))?
            .objects()
            .load(Ordering::Acquire);
        chain(head).find(|object| object.state.address() == address)
    }

    /// The result of `read` and the summary that goes with it, unless the object changed meanwhile.
    #[inline(always)]
    pub(crate) fn peek<R>(&self, address: usize, read: impl FnOnce() -> R) -> Option<(R, Stamp)> {
        let summary = || Stamp::from_bits(self.summary.load(Ordering::Acquire));
        self.state.undisturbed(address, || (read(), summary()))
    }

    /// Locks the object at `address`, making it if need be.
    #[inline(always)]
    pub(crate) fn lock(address: usize, local: &mut Local) -> HeldObject {
        Self::try_lock_first(address).unwrap_or_else(|| Self::lock_slowly(address, local))
    }

    /// The same, but it only makes one that `is_needed`.
    #[inline(always)]
    pub(crate) fn lock_if(
        address: usize,
        is_needed: bool,
        local: &mut Local,
    ) -> Option<HeldObject> {
        match Self::try_lock_first(address) {
            None if is_needed || Self::find(address).is_some() => {
                Some(Self::lock_slowly(address, local))
            }
            held => held,
        }
    }

    #[inline(always)]
    fn try_lock_first(address: usize) -> Option<HeldObject> {
        Word::existing(address)?.try_lock_first(address)
    }

    #[inline(never)]
    fn lock_slowly(address: usize, local: &mut Local) -> HeldObject {
        loop {
            let word = Word::at(address_of_key(address));
            let head = word.objects().load(Ordering::Acquire);
            let found = chain(head).find(|object| object.state.address() == address);
            let Some(object) = found else {
                word.add_object(address, head, local);
                continue;
            };
            if !word.pair().write.get().has(OBJECTS) {
                word.flag_objects(OBJECTS);
            }
            if let Some(state) = object.state.lock_at(address) {
                return HeldObject { object, state };
            }
        }
    }

    /// Locks the object at `address`, if there is one.
    pub(crate) fn existing(address: usize) -> Option<HeldObject> {
        let object = Self::find(address)?;
        Some(HeldObject {
            object,
            state: object.state.lock_at(address)?,
        })
    }

    /// Ends the object at `address`.
    pub(crate) fn reset(address: usize, local: &mut Local) {
        if let Some(mut object) = Self::existing(address) {
            crate::record::reset(address);
            object.end(address, false, local);
        }
    }

    fn recycle(&'static self, is_freed: bool, local: &mut Local) {
        let mut held = HeldObject {
            object: self,
            state: self.state.lock(),
        };
        held.end(self.state.address(), is_freed, local);
        held.state.give_to(0);
        drop(held);
        local.objects.put(self);
    }
}

impl Word {
    /// Locks the object at `address` if it is the word's first, and free.
    #[inline(always)]
    pub(crate) fn try_lock_first(self, address: usize) -> Option<HeldObject> {
        // SAFETY: a link is null or an object, and objects are never freed.
        let object = unsafe { self.objects().load(Ordering::Acquire).as_ref() }?;
        let is_ready = object.state.address() == address && self.pair().write.get().has(OBJECTS);
        let state = is_ready.then(|| object.state.try_lock_at(address))??;
        Some(HeldObject { object, state })
    }

    /// Does nothing if the word's first object is not `head` any more.
    #[cold]
    fn add_object(self, address: usize, head: *mut Object, local: &mut Local) {
        let object = local.objects.take();
        object.state.lock().give_to(address);
        object.next.store(head, Ordering::Release);
        let new = std::ptr::from_ref(object).cast_mut();
        if self
            .objects()
            .compare_exchange(head, new, Ordering::SeqCst, Ordering::Relaxed)
            .is_err()
        {
            object.recycle(false, local);
        }
    }

    #[cold]
    fn flag_objects(self, flag: u64) {
        self.use_page();
        self.pair()
            .write
            .set(Value(self.lock().0 & !OBJECTS | flag));
    }

    /// Ends the objects that start in `bytes`, but for those of annotations.
    #[cold]
    pub(super) fn overwrite_objects(self, bytes: Bytes, local: &mut Local) {
        let mut objects = chain(self.objects().load(Ordering::Acquire));
        if bytes == Bytes::ALL && objects.all(|object| object.state.address() < ANNOTATED) {
            return self.end_objects(false, local);
        }
        // Threads may be using the other objects, so the chain stays as it is.
        let written = (0..WORD_BYTES).filter(|offset| bytes.0 >> offset & 1 != 0);
        written.for_each(|offset| Object::reset(self.address() + offset, local));
    }

    /// Ends all the word's objects. The word is not locked: an atomic operation takes its object's
    /// lock first.
    #[cold]
    pub(super) fn end_objects(self, is_freed: bool, local: &mut Local) {
        self.flag_objects(0);
        // The chain reads an object's link before it yields the object.
        for object in chain(self.objects().swap(null_mut(), Ordering::AcqRel)) {
            object.recycle(is_freed, local);
        }
    }
}

impl Deref for HeldObject {
    type Target = SyncState;

    #[inline(always)]
    fn deref(&self) -> &SyncState {
        &self.state
    }
}

impl DerefMut for HeldObject {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut SyncState {
        &mut self.state
    }
}

impl Drop for HeldObject {
    #[inline(always)]
    fn drop(&mut self) {
        self.object
            .summary
            .store(self.state.summary().to_bits(), Ordering::Release);
    }
}
