//! Releasing to an address and acquiring from it, as semaphores, once controls and annotations do.
//!
//! Using one of the C library's objects counts as an atomic read of it, and making or destroying it
//! as a plain write. So a use that races with either, or with freeing its memory, is reported.

use racewarden_engine::AtomicStep;
use racewarden_engine::causes::Operation;
use racewarden_engine::time::Epoch;
use racewarden_store::map::mappable;
use racewarden_store::stacks::Site;
use racewarden_store::trace;

use crate::epoch::after_release;
use crate::tables::Object;
use crate::thread::Thread;
use crate::{access, conflicts, objects, record};

/// The size of the smallest such object, a spin lock.
pub(crate) const OBJECT_BYTES: usize = 4;

/// The object at `address` is initialised or destroyed.
pub fn resets(thread: &mut Thread, site: Site, address: usize) {
    objects::reset(thread, address);
    access::write(thread, site, address, OBJECT_BYTES);
}

/// The object at `address` is used.
#[inline(always)]
pub fn uses(thread: &mut Thread, site: Site, address: usize) {
    read_atomically(thread, site, address, OBJECT_BYTES);
}

/// The access of an atomic read. No object is locked.
#[inline(never)]
pub(crate) fn read_atomically(thread: &mut Thread, site: Site, address: usize, size: usize) {
    let granule = access::granule_of_atomic(thread, site, address, size);
    access::atomic::<false>(thread, site, granule, address, size, Operation::NONE);
    conflicts::settle(thread, site, access::atomic_target(false, address, size));
}

/// Takes a step on the locked `object` at `key`, and records it. See `ThreadState::step`.
#[inline(always)]
pub(crate) fn step(
    thread: &mut Thread,
    object: &mut Object,
    key: usize,
    step: AtomicStep,
    passes_lock: bool,
) {
    if let Some(taken) = thread.state.step(object, step, passes_lock)
        && trace::is_on()
    {
        object.never_skip();
        record::step(thread, key, taken, passes_lock);
    }
}

/// All that the thread has done happens before later acquires of `key`.
pub fn release(thread: &mut Thread, key: usize) {
    let mut object = objects::lock(&mut thread.caches, key);
    step(thread, &mut object, key, AtomicStep::RELEASE, false);
    drop(object);
    after_release(thread);
}

/// All that has been released to `key` happens before what the thread does next.
#[inline]
pub fn acquire(thread: &mut Thread, key: usize) {
    let is_known = |((), released)| Epoch::from_bits(released).happens_before(thread.state.clock());
    if objects::find(key).is_some_and(|object| !object.peek(key, || ()).is_some_and(is_known)) {
        let mut object = objects::lock(&mut thread.caches, key);
        step(thread, &mut object, key, AtomicStep::ACQUIRE, false);
    }
}

/// A release that the program declares.
///
/// It must outlast plain writes to its address, which may be any variable's, even a lock's. So it goes
/// to an object of its own. It goes to the atomic at the address as well, since programs pair a declared
/// half with a real one where ThreadSanitizer does not understand a fence.
pub fn declare_release(thread: &mut Thread, address: usize) {
    release(thread, objects::annotation_key(address));
    if !mappable(address, 1).is_empty() && !thread.state.ignores_sync() {
        objects::lock(&mut thread.caches, address).keep_releases();
        release(thread, address);
    }
}

/// An acquire that the program declares.
pub fn declare_acquire(thread: &mut Thread, address: usize) {
    acquire(thread, objects::annotation_key(address));
    if !mappable(address, 1).is_empty() {
        acquire(thread, address);
    }
}
