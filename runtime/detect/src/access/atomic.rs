//! The access that an atomic operation makes, or the use of a lock.

use racewarden_engine::AccessKind;
use racewarden_engine::causes::Operation;
use racewarden_store::history::Access;
use racewarden_store::map::mappable;
use racewarden_store::shadow::{GRANULE_BYTES, Granule, Mask, WideCell, mask_of};
use racewarden_store::stacks::Site;
use racewarden_store::trace;
use racewarden_sys::arch::lanes::Vector;
use racewarden_sys::with_simd;

use super::general::{target, update};
use crate::problem::Target;
use crate::recent::Note;
use crate::thread::{AccessContext, Thread};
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
    thread: &mut Thread,
    site: Site,
    address: usize,
    size: usize,
    operation: Operation,
) {
    let (fast, kind) = (thread.fast(), AccessKind::new(WRITE, true));
    let (context, access) = (
        AccessContext(fast, &thread.state),
        Access {
            address,
            size,
            kind,
        },
    );
    fast.history
        .append_operation(context, site, access, operation);
    thread.caches.recent.position = fast.history.position();
}

/// Checks and remembers the access of an atomic operation, whose object may be locked. So what it
/// meets is left for [`settle`](crate::conflicts::settle). `granule` is its [`granule_of_atomic`].
#[inline(always)]
pub(crate) fn atomic<const WRITE: bool>(
    thread: &mut Thread,
    site: Site,
    granule: Option<Granule>,
    address: usize,
    size: usize,
    note: Note,
) {
    let Some(granule) = granule else {
        return analysed::<WRITE>(thread, site, address, size, note);
    };
    let mask = mask_of(address, address + size);
    with_simd!(simd => {
        let cell = WideCell::new(thread.state.epoch(), AccessKind::new(WRITE, true), mask);
        let is_hit = granule.view(simd, cell).is_hit();
        let is_in_set = !is_hit && granule.diverts(cell);
        let is_subsumed = is_hit || is_in_set && granule.is_in_set(cell, &mut thread.caches.shadow);
        if note.is_new || !is_subsumed {
            log::<WRITE>(thread, site, address, size, note.operation);
        }
        if is_subsumed {
            return;
        }
        if is_in_set {
            return logged_in_set::<WRITE>(thread, granule, mask);
        }
        // Logging may have taken long, so the cells are read again.
        match granule.view(simd, cell).ordered_cells(thread.state.clock()) {
            Some(cells) => cells.store(granule.shared()),
            None => logged::<WRITE>(thread, granule, mask),
        }
    });
}

#[inline(never)]
fn logged_in_set<const WRITE: bool>(thread: &mut Thread, granule: Granule, mask: Mask) {
    with_simd!(simd => {
        let (state, local) = (&thread.state, &mut thread.caches.shadow);
        let cell = WideCell::new(state.epoch(), AccessKind::new(WRITE, true), mask);
        if !granule.try_update_set(granule.view(simd, cell), cell, state.clock(), local, || true) {
            logged::<WRITE>(thread, granule, mask);
        }
    });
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
    note: Note,
) {
    if ignore::skips(thread, site) {
        return;
    }
    // A write may read a new value too, and a recording is to show which write that came from.
    let is_new = note.is_new || note.operation.writes() && trace::is_on();
    let bytes = mappable(address, size);
    if is_new {
        log::<WRITE>(thread, site, address, bytes.len(), note.operation);
    }
    if update::<WRITE, true>(thread, site, address, size, is_new) && trace::is_on() {
        record::access(
            thread,
            site,
            bytes,
            AccessKind::new(WRITE, true),
            note.operation,
        );
    }
}
