//! The general path: accesses of any length and kind.

use std::ops::Range;

use racewarden_engine::{AccessKind, ThreadState};
use racewarden_store::history::Access;
use racewarden_store::map::mappable;
use racewarden_store::shadow::{self, GRANULE_BYTES, Granule, Mask, Short, WideCell, mask_of};
use racewarden_store::stacks::{Site, StackId};
use racewarden_store::trace;
use racewarden_sys::arch::lanes::Vector;
use racewarden_sys::{arch, with_simd};

use crate::conflicts::{self, Fate};
use crate::ignore::{self, Ignored};
use crate::problem::{Operation, Target};
use crate::thread::{AccessContext, Fast, Thread};
use crate::{lockset, record, suppressed};

#[inline(always)]
fn target(kind: AccessKind, address: usize, size: usize) -> Target {
    Target {
        operation: Operation::Access(kind),
        address,
        size,
    }
}

/// Logs an access, unless it has been `logged`.
#[inline(always)]
fn log_once(
    logged: &mut bool,
    fast: &Fast,
    state: &ThreadState<StackId>,
    site: Site,
    access: Access,
) {
    if !std::mem::replace(logged, true) {
        fast.history
            .append(AccessContext(fast, state), site, access);
    }
}

/// A hook's plain access of up to 16 bytes.
#[inline(always)]
pub fn sized<const WRITE: bool, const SIZE: usize>(thread: &mut Thread, address: usize, pc: usize) {
    let (fast, site, kind) = (thread.fast(), Site::hook(pc), AccessKind::new(WRITE, false));
    if !fast.history.fast_path_enabled() || ignore::is_in(thread, Ignored::Accesses) {
        return any_plain::<WRITE>(thread, site, address, SIZE);
    }
    if suppressed::covers(thread, pc, address, SIZE) {
        return;
    }
    let entry = loop {
        match fast.history.try_append(address, SIZE, WRITE, pc) {
            Some(entry) => break entry,
            None => write_context(thread, pc),
        }
    };
    let (clocks, local) = (thread.state.clocks(), &mut thread.caches.shadow);
    with_simd!(simd => shadow::update_range(simd, mappable(address, SIZE), const { AccessKind::new(WRITE, false) }, clocks, local, || entry.commit()));
    conflicts::settle(thread, site, || target(kind, address, SIZE));
}

#[inline(never)]
fn write_context(thread: &Thread, pc: usize) {
    thread
        .fast()
        .history
        .write_context(AccessContext(thread.fast(), &thread.state), pc);
}

/// Checks and remembers a plain read of any length.
#[inline(always)]
pub fn read(thread: &mut Thread, site: Site, address: usize, size: usize) {
    plain::<false>(thread, site, address, size);
}

/// Checks and remembers a plain write of any length.
#[inline(always)]
pub fn write(thread: &mut Thread, site: Site, address: usize, size: usize) {
    plain::<true>(thread, site, address, size);
}

/// Most are short, and many of those are hits. Each step is a function of its own, to save few registers.
#[inline(never)]
fn plain<const WRITE: bool>(thread: &mut Thread, site: Site, address: usize, size: usize) {
    arch::prefetch(address);
    let is_ordinary = thread.fast().history.fast_path_enabled() && !ignore::skips(thread, site);
    let Some(short) = Short::new(address, size).filter(|_| is_ordinary) else {
        return any_plain::<WRITE>(thread, site, address, size);
    };
    let (epoch, kind) = (thread.state.epoch(), AccessKind::new(WRITE, false));
    let is_hit = with_simd!(simd => short.all(epoch, AccessKind::new(WRITE, false), #[inline(always)] |granule, cell| {
        granule.view(simd, cell).is_hit() || !WRITE && granule.is_constant()
    }));
    if !is_hit {
        let (fast, state) = (thread.fast(), &thread.state);
        fast.history.append(
            AccessContext(fast, state),
            site,
            Access {
                address,
                size,
                kind,
            },
        );
        logged_short::<WRITE>(thread, short);
        conflicts::settle(thread, site, || target(kind, address, size));
    }
}

#[inline(always)]
fn logged_short<const WRITE: bool>(thread: &mut Thread, short: Short) {
    with_simd!(simd => {
        let (state, local) = (&thread.state, &mut thread.caches.shadow);
        short.all(state.epoch(), AccessKind::new(WRITE, false), #[inline(always)] |granule, cell| {
            granule.access(simd, cell, state.clock(), local, &mut || {});
            true
        })
    });
}

#[inline(never)]
fn any_plain<const WRITE: bool>(thread: &mut Thread, site: Site, address: usize, size: usize) {
    if let Some(checked) = check::<WRITE>(thread, site, address, size) {
        checked.finish(thread);
    }
}

/// A plain access that the shadow has seen, and that the analyses and the queue have not.
#[must_use]
pub struct Checked<const WRITE: bool> {
    site: Site,
    address: usize,
    size: usize,
    /// The shadow did not subsume it.
    is_new: bool,
}

/// The first half of a plain access, for a caller that may have an excuse for its races. `None` if
/// the access is ignored.
#[inline(always)]
pub fn check<const WRITE: bool>(
    thread: &mut Thread,
    site: Site,
    address: usize,
    size: usize,
) -> Option<Checked<WRITE>> {
    if ignore::skips(thread, site) {
        return None;
    }
    let is_new = update::<WRITE, false>(thread, site, address, size);
    conflicts::gather(thread, Fate::Accessed);
    Some(Checked {
        site,
        address,
        size,
        is_new,
    })
}

impl<const WRITE: bool> Checked<WRITE> {
    /// Whether the access races with another.
    pub fn has_race(&self, thread: &Thread) -> bool {
        !thread.races.is_empty()
    }

    /// Drops its conflicts, since they were with something that is no longer there.
    pub fn excuse(&self, thread: &mut Thread) {
        thread.conflicts.drain().for_each(drop);
        thread.races.clear();
        trace::forget(mappable(self.address, self.size));
    }

    #[inline(always)]
    pub fn finish(self, thread: &mut Thread) {
        let Self {
            site,
            address,
            size,
            is_new,
        } = self;
        if is_new && !thread.fast().history.fast_path_enabled() {
            analyse::<WRITE>(thread, site, mappable(address, size));
        }
        conflicts::queue(
            thread,
            site,
            target(AccessKind::new(WRITE, false), address, size),
        );
    }
}

/// Shows a plain access that has changed the shadow to the recording and to the lockset analysis.
#[inline(never)]
fn analyse<const WRITE: bool>(thread: &mut Thread, site: Site, bytes: Range<usize>) {
    if trace::is_on() {
        record::access(thread, site, bytes.clone(), AccessKind::new(WRITE, false));
    }
    lockset::check::<WRITE>(thread, site, bytes);
}

/// Tells whether the access has been logged, as it is unless the shadow subsumed it. A copy for each kind
/// lets the compiler fold the tests of the kind.
#[inline(always)]
fn update<const WRITE: bool, const ATOMIC: bool>(
    thread: &mut Thread,
    site: Site,
    address: usize,
    size: usize,
) -> bool {
    with_simd!(simd => {
        let (fast, state, kind) = (thread.fast(), &thread.state, AccessKind::new(WRITE, ATOMIC));
        let (bytes, mut logged) = (mappable(address, size), false);
        let access = Access { address, size: bytes.len(), kind };
        let log = || log_once(&mut logged, fast, state, site, access);
        shadow::update_range(simd, bytes, kind, state.clocks(), &mut thread.caches.shadow, log);
        logged
    })
}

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

/// Checks and remembers the access of an atomic operation, whose object may be locked. So what it
/// meets is left for [`conflicts::settle`]. `granule` is its [`granule_of_atomic`].
#[inline(always)]
pub(crate) fn atomic<const WRITE: bool>(
    thread: &mut Thread,
    site: Site,
    granule: Option<Granule>,
    address: usize,
    size: usize,
) {
    let Some(granule) = granule else {
        return analysed_atomic::<WRITE>(thread, site, address, size);
    };
    let mask = mask_of(address, address + size);
    with_simd!(simd => {
        let (fast, state, kind) = (thread.fast(), &thread.state, AccessKind::new(WRITE, true));
        let cell = WideCell::new(state.epoch(), kind, mask);
        if granule.view(simd, cell).is_hit() {
            return;
        }
        if granule.diverts(cell) {
            return atomic_in_set::<WRITE>(thread, site, granule, address, size);
        }
        fast.history.append(AccessContext(fast, state), site, Access { address, size, kind });
        // Logging may have taken long, so the cells are read again.
        match granule.view(simd, cell).ordered_cells(state.clock()) {
            Some(cells) => cells.store(granule.shared()),
            None => logged_atomic::<WRITE>(thread, granule, mask),
        }
    });
}

#[inline(never)]
fn atomic_in_set<const WRITE: bool>(
    thread: &mut Thread,
    site: Site,
    granule: Granule,
    address: usize,
    size: usize,
) {
    with_simd!(simd => {
        let (fast, state, kind) = (thread.fast(), &thread.state, AccessKind::new(WRITE, true));
        let cell = WideCell::new(state.epoch(), kind, mask_of(address, address + size));
        let mut logged = false;
        let (view, access) = (granule.view(simd, cell), Access { address, size, kind });
        if !granule.try_update_set(view, cell, state.clock(), &mut thread.caches.shadow, #[inline(always)] || {
            log_once(&mut logged, fast, state, site, access);
            true
        }) {
            log_once(&mut logged, fast, state, site, access);
            logged_atomic::<WRITE>(thread, granule, cell.mask());
        }
    });
}

#[inline(never)]
fn logged_atomic<const WRITE: bool>(thread: &mut Thread, granule: Granule, mask: Mask) {
    with_simd!(simd => {
        let cell = WideCell::new(thread.state.epoch(), AccessKind::new(WRITE, true), mask);
        granule.access(simd, cell, thread.state.clock(), &mut thread.caches.shadow, &mut || {});
    });
}

#[inline(never)]
fn analysed_atomic<const WRITE: bool>(
    thread: &mut Thread,
    site: Site,
    address: usize,
    size: usize,
) {
    if !ignore::skips(thread, site)
        && update::<WRITE, true>(thread, site, address, size)
        && trace::is_on()
    {
        record::access(
            thread,
            site,
            mappable(address, size),
            AccessKind::new(WRITE, true),
        );
    }
}
