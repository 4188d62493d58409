//! Stretches of a thread in which its accesses, or its synchronisation, are ignored.

use std::mem::take;

use racewarden_store::stacks::Site;

use crate::thread::Thread;

/// What a region ignores.
#[derive(Clone, Copy)]
pub enum Ignored {
    /// Reads and writes alike, whichever the annotation names, as in ThreadSanitizer.
    Accesses,
    Synchronisation,
}

/// Whether the thread is in a region that ignores `what`.
#[inline(always)]
pub fn is_in(thread: &Thread, what: Ignored) -> bool {
    match what {
        Ignored::Accesses => thread.ignores.depth != 0,
        Ignored::Synchronisation => thread.state.ignores_sync(),
    }
}

/// Whether what the call at `site` does to memory goes unchecked.
#[inline(always)]
pub(crate) fn skips(thread: &Thread, site: Site) -> bool {
    is_in(thread, Ignored::Accesses) || site.is_unchecked()
}

fn depth(thread: &mut Thread, what: Ignored) -> &mut u32 {
    match what {
        Ignored::Accesses => &mut thread.ignores.depth,
        Ignored::Synchronisation => &mut thread.state.ignore_sync_depth,
    }
}

#[inline]
pub fn begin(thread: &mut Thread, site: Site, what: Ignored) {
    if open_since(thread).is_none() {
        thread.ignores.since = site.pc;
    }
    *depth(thread, what) = depth(thread, what).saturating_add(1);
    // This closes the fast path, which is not opened again inside a region.
    thread.fast().history.context_changed();
}

#[inline]
pub fn end(thread: &mut Thread, what: Ignored) {
    *depth(thread, what) = depth(thread, what).saturating_sub(1);
}

/// Where the outermost open region began.
#[inline]
pub fn open_since(thread: &Thread) -> Option<usize> {
    (thread.ignores.depth != 0 || thread.state.ignores_sync()).then_some(thread.ignores.since)
}

/// The regions that a signal handler has interrupted. They do not cover the handler.
pub struct Suspended([u32; 2]);

pub fn suspend(thread: &mut Thread) -> Suspended {
    thread.fast().history.interrupted();
    Suspended([Ignored::Accesses, Ignored::Synchronisation].map(|what| take(depth(thread, what))))
}

pub fn resume(thread: &mut Thread, Suspended(depths): Suspended) {
    [thread.ignores.depth, thread.state.ignore_sync_depth] = depths;
    thread.fast().history.context_changed();
}
