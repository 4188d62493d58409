//! The access that an atomic operation makes, or the use of a lock.

use racewarden_engine::causes::Operation;
use racewarden_engine::{AccessKind, ThreadState};
use racewarden_store::history::Access;
use racewarden_store::map::mappable;
use racewarden_store::shadow::{GRANULE_BYTES, Granule, Mask, WideCell, mask_of};
use racewarden_store::stacks::{Site, StackId};
use racewarden_store::trace;
use racewarden_sys::arch::lanes::Vector;
use racewarden_sys::with_simd;

use super::general::{target, update};
use crate::problem::Target;
use crate::thread::{AccessContext, Fast, Thread};
use crate::{ignore, record};

/// The granule of an atomic operation, if it lies within one and only happens-before needs to know of it.
#[inline(always)]
pub(crate) fn granule_of_atomic(
    thread: &Thread,
    site: Site,
    address: usize,
    size: usize,
) -> Option<Granule> {
    let is_ordinary = thread.fast().history.fast_path_enabled()
        && !thread.state.ignores_sync()
        && !ignore::skips(thread, site)
        && address % GRANULE_BYTES + size <= GRANULE_BYTES;
    is_ordinary.then(|| Granule::existing(address))?
}

#[inline(always)]
pub(crate) fn atomic_target(
    is_write: bool,
    address: usize,
    size: usize,
) -> impl FnOnce() -> Target {
    move || target(AccessKind::new(is_write, true), address, size)
}

#[inline(always)]
fn log<const WRITE: bool>(
    (fast, state): (&Fast, &ThreadState<StackId>),
    site: Site,
    address: usize,
    size: usize,
    operation: Operation,
) {
    let access = Access {
        address,
        size,
        kind: AccessKind::new(WRITE, true),
    };
    (fast.history).append_operation(AccessContext(fast, state), site, access, operation);
}

/// Checks and remembers the access of an atomic `operation`, whose object may be locked. So what it
/// meets is left for [`settle`](crate::conflicts::settle). `granule` is its [`granule_of_atomic`].
/// Tells whether the shadow subsumed it, in which case it has not been logged.
#[inline(always)]
pub(crate) fn atomic<const WRITE: bool>(
    thread: &mut Thread,
    site: Site,
    granule: Option<Granule>,
    address: usize,
    size: usize,
    operation: Operation,
) -> bool {
    let Some(granule) = granule else {
        return analysed::<WRITE>(thread, site, address, size, operation);
    };
    let mask = mask_of(address, address + size);
    with_simd!(simd => {
        let (fast, state) = (thread.fast(), &thread.state);
        let cell = WideCell::new(state.epoch(), AccessKind::new(WRITE, true), mask);
        if granule.view(simd, cell).is_hit() {
            return true;
        }
        if granule.diverts(cell) {
            return in_set::<WRITE>(thread, site, granule, address, size, operation);
        }
        log::<WRITE>((fast, state), site, address, size, operation);
        // Logging may have taken long, so the cells are read again.
        match granule.view(simd, cell).ordered_cells(state.clock()) {
            Some(cells) => cells.store(granule.shared()),
            None => logged::<WRITE>(thread, granule, mask),
        }
        false
    })
}

#[inline(never)]
fn in_set<const WRITE: bool>(
    thread: &mut Thread,
    site: Site,
    granule: Granule,
    address: usize,
    size: usize,
    operation: Operation,
) -> bool {
    with_simd!(simd => {
        let (fast, state, local) = (thread.fast(), &thread.state, &mut thread.caches.shadow);
        let cell = WideCell::new(state.epoch(), AccessKind::new(WRITE, true), mask_of(address, address + size));
        if granule.is_in_set(cell, local) {
            return true;
        }
        log::<WRITE>((fast, state), site, address, size, operation);
        if !granule.try_update_set(granule.view(simd, cell), cell, state.clock(), local, || true) {
            logged::<WRITE>(thread, granule, cell.mask());
        }
        false
    })
}

/// Logs an operation that the shadow has subsumed, for the search for causes.
#[inline(never)]
pub(crate) fn log_subsumed<const WRITE: bool>(
    thread: &mut Thread,
    site: Site,
    address: usize,
    size: usize,
    operation: Operation,
) {
    let bytes = mappable(address, size);
    log::<WRITE>(
        (thread.fast(), &thread.state),
        site,
        address,
        bytes.len(),
        operation,
    );
    if trace::is_on() {
        record::access(thread, site, bytes, AccessKind::new(WRITE, true), operation);
    }
}

#[inline(never)]
fn logged<const WRITE: bool>(thread: &mut Thread, granule: Granule, mask: Mask) {
    with_simd!(simd => {
        let cell = WideCell::new(thread.state.epoch(), AccessKind::new(WRITE, true), mask);
        granule.access(simd, cell, thread.state.clock(), &mut thread.caches.shadow, &mut || {});
    });
}

#[inline(never)]
fn analysed<const WRITE: bool>(
    thread: &mut Thread,
    site: Site,
    address: usize,
    size: usize,
    operation: Operation,
) -> bool {
    if ignore::skips(thread, site) {
        return false;
    }
    let is_new = update::<WRITE, true>(thread, site, address, size, operation);
    if is_new && trace::is_on() {
        record::access(
            thread,
            site,
            mappable(address, size),
            AccessKind::new(WRITE, true),
            operation,
        );
    }
    !is_new
}
