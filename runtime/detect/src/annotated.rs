//! Locks that the program implements itself, and describes with annotations.
//!
//! Such a lock is known by the [`annotation_key`] of its address, where the atomic or the C library's
//! lock that it is made of may lie too.

use racewarden_engine::lock_order::Precedence;
use racewarden_engine::{LockKind, LockMode, LockRequest, MisuseKind, Storage};
use racewarden_store::stacks::Site;

use crate::objects::{self, annotation_key, queue_misuse};
use crate::problem::Held;
use crate::thread::Thread;
use crate::{access, locks, sync};

pub fn create(thread: &mut Thread, site: Site, address: usize, storage: Storage) {
    if storage != Storage::Static {
        end(thread, site, address);
    }
    declare_storage(thread, address, storage);
}

pub fn declare_storage(thread: &mut Thread, address: usize, storage: Storage) {
    if storage != Storage::Unknown {
        objects::lock(&mut thread.caches, annotation_key(address))
            .lock
            .declare_storage(storage);
    }
}

pub fn destroy(thread: &mut Thread, site: Site, address: usize, storage: Storage) {
    let key = annotation_key(address);
    let lock = objects::existing(key)
        .map(|object| object.lock)
        .unwrap_or_default();
    if lock.is_destroyed_by(storage) {
        locks::destroying(thread, site, key);
        end(thread, site, address);
    }
}

fn end(thread: &mut Thread, site: Site, address: usize) {
    objects::reset(thread, annotation_key(address));
    access::write(thread, site, address, 1);
}

/// `waits` tells whether the attempt would have waited for good.
pub fn locked(thread: &mut Thread, site: Site, address: usize, mode: LockMode, waits: bool) {
    let key = annotation_key(address);
    let misuse = objects::existing(key)
        .and_then(|mut object| object.lock.check_annotated_lock(thread.number(), mode));
    queue_misuse(thread, Some(site), key, misuse);
    // Its readers may queue behind a writer, but only a cycle that is sure is reported.
    let (precedence, kind) = (Precedence::Readers, LockKind::Annotated);
    locks::locked(
        thread,
        site,
        key,
        LockRequest {
            mode,
            waits,
            precedence,
            kind,
        },
    );
    sync::read_atomically(thread, site, address, 1);
}

/// How many times over the thread holds the lock.
pub fn levels(thread: &mut Thread, address: usize) -> usize {
    locks::drop_revoked(thread);
    thread
        .state
        .held()
        .iter()
        .filter(|held| held.site.address == annotation_key(address))
        .count()
}

pub fn unlocking(thread: &mut Thread, site: Site, address: usize, mode: LockMode) {
    let key = annotation_key(address);
    sync::read_atomically(thread, site, address, 1);
    let is_own = locks::index_of(thread, key).is_some();
    let misuse = objects::lock(&mut thread.caches, key)
        .lock
        .check_annotated_unlock(mode, is_own);
    queue_misuse(thread, Some(site), key, misuse);
    if is_own {
        locks::unlocking(thread, site, key, || true);
    } else {
        locks::unlock_for_another(thread, key, mode);
    }
}

/// The program says that the thread holds no lock here.
pub fn should_hold_nothing(thread: &mut Thread, site: Site) {
    locks::drop_revoked(thread);
    let all: Vec<Held> = thread.state.held().iter().copied().collect();
    for held in all {
        let misuse = thread
            .state
            .misuse_of(MisuseKind::HeldWhereForbidden, &held);
        queue_misuse(thread, Some(site), held.site.address, Some(misuse));
    }
}
