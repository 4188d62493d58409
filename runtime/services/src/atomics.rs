//! Atomic operations. Each is classified by its call site, since it may be part of a Rust lock or scope,
//! and is then given to the detector.

use racewarden_detect::atomic::{self, Atomic, Orders};
use racewarden_detect::{life, objects};
use racewarden_engine::{LoadOrder, Releases, StoreOrder};

use crate::header_atomics;
use crate::rust_locks::Owner;
use crate::state::Thread;

#[inline(always)]
fn classify(
    thread: &mut Thread,
    pc: usize,
    address: usize,
    size: usize,
    releases: bool,
) -> (Atomic, Owner) {
    let owner = thread
        .rust_locks
        .before_atomic(&mut thread.detector, pc, address, releases);
    (
        Atomic {
            pc,
            address,
            size,
            passes_lock: owner.is_lock(),
        },
        owner,
    )
}

#[inline(always)]
fn after_load(thread: &mut Thread, operation: Atomic, owner: Owner) {
    match owner {
        Owner::Scope => life::join_scope(thread, operation.address),
        Owner::Headers => header_atomics::after_load(thread, operation),
        _ => {}
    }
}

/// `load` may be called more than once.
#[inline(always)]
pub fn load<T: Copy + Into<u128>>(
    thread: &mut Thread,
    pc: usize,
    address: usize,
    order: LoadOrder,
    load: impl Fn() -> T,
) -> T {
    let (operation, owner) = classify(thread, pc, address, size_of::<T>(), false);
    let value = atomic::load(thread, operation, order, load);
    after_load(thread, operation, owner);
    value
}

/// A load of an older store, which had `released` this.
pub(crate) fn load_stale(
    thread: &mut Thread,
    pc: usize,
    address: usize,
    size: usize,
    order: LoadOrder,
    released: &Releases,
) {
    let (operation, owner) = classify(thread, pc, address, size, false);
    atomic::load_stale(thread, operation, order, released);
    after_load(thread, operation, owner);
}

#[inline(always)]
pub fn store(
    thread: &mut Thread,
    pc: usize,
    address: usize,
    size: usize,
    order: StoreOrder,
    store: impl FnOnce(),
) {
    objects::prefetch(address);
    let (mut operation, owner) = classify(thread, pc, address, size, order.releases());
    if let Owner::Headers = owner {
        operation.passes_lock = header_atomics::before_store(thread, operation);
    }
    atomic::store(thread, operation, order, store);
}

/// A read-modify-write. `modify` tells whether it has written, and so does this.
#[inline(always)]
pub fn modify(
    thread: &mut Thread,
    pc: usize,
    address: usize,
    size: usize,
    orders: Orders,
    modify: &mut dyn FnMut() -> bool,
) -> bool {
    objects::prefetch(address);
    let (operation, owner) = classify(thread, pc, address, size, orders.store.releases());
    if let Owner::Headers = owner {
        return header_atomics::modify(thread, operation, orders, modify);
    }
    let has_written = atomic::modify(thread, operation, orders, modify);
    if let Owner::Lock(call) = owner
        && has_written
        && orders.load.acquires()
    {
        thread
            .rust_locks
            .after_acquire(&mut thread.detector, pc, address, call);
    }
    has_written
}

/// Comes before a `fetch_max` or `fetch_min`, which the program then performs itself.
pub fn before_min_or_max(thread: &mut Thread, pc: usize, address: usize) {
    thread.min_max.before(&mut thread.detector, pc, address);
}
