//! The general path: plain accesses of any length.

use std::ops::Range;

use racewarden_engine::{AccessKind, causes};
use racewarden_store::history::Access;
use racewarden_store::map::mappable;
use racewarden_store::shadow::{self, Short};
use racewarden_store::stacks::Site;
use racewarden_store::trace;
use racewarden_sys::{arch, with_simd};

use crate::conflicts::{self, Fate};
use crate::ignore::{self, Ignored};
use crate::problem::{Operation, Target};
use crate::thread::{AccessContext, Thread};
use crate::{lockset, record, suppressed};

#[inline(always)]
pub(super) fn target(kind: AccessKind, address: usize, size: usize) -> Target {
    Target {
        operation: Operation::Access(kind),
        address,
        size,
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
    let is_new = update::<WRITE, false>(thread, site, address, size, causes::Operation::NONE);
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
        record::access(
            thread,
            site,
            bytes.clone(),
            AccessKind::new(WRITE, false),
            causes::Operation::NONE,
        );
    }
    lockset::check::<WRITE>(thread, site, bytes);
}

/// Tells whether the access has been logged, as it is unless the shadow subsumed it. A copy for each kind
/// lets the compiler fold the tests of the kind.
#[inline(always)]
pub(super) fn update<const WRITE: bool, const ATOMIC: bool>(
    thread: &mut Thread,
    site: Site,
    address: usize,
    size: usize,
    operation: causes::Operation,
) -> bool {
    with_simd!(simd => {
        let (fast, state, kind) = (thread.fast(), &thread.state, AccessKind::new(WRITE, ATOMIC));
        let (bytes, mut logged) = (mappable(address, size), false);
        let access = Access { address, size: bytes.len(), kind };
        let log = || if !std::mem::replace(&mut logged, true) {
            fast.history.append_operation(AccessContext(fast, state), site, access, operation);
        };
        shadow::update_range(simd, bytes, kind, state.clocks(), &mut thread.caches.shadow, log);
        logged
    })
}
