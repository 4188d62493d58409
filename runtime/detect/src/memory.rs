//! Memory that is mapped, unmapped or given to a new owner.

use std::ops::Range;

use racewarden_recording::{Flags, Op};
use racewarden_store::map::whole_words;
use racewarden_store::shadow::{self, Afterwards, Cause, constants};
use racewarden_store::stacks::Site;
use racewarden_store::{tags, trace};
use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::arch::lanes::Portable;
use racewarden_sys::{options, with_simd};

use crate::aliases::{self, Position};
use crate::conflicts::{self, Fate};
use crate::problem::{Operation, Target};
use crate::thread::{Caches, Thread};
use crate::{ignore, lockset, objects, record};

/// Ends the life of whole words. If the call at `freed_at` frees them, that counts as its write to
/// all of them, and the caller queues its conflicts.
#[inline(always)]
pub(crate) fn clear(
    thread: &mut Thread,
    words: Range<usize>,
    freed_at: Option<Site>,
    afterwards: Afterwards,
) {
    lockset::forget(&mut thread.caches, words.clone());
    let writer = freed_at.map(|_| thread.state.clocks());
    let (bytes, local) = (words.clone(), &mut thread.caches.shadow);
    with_simd!(simd => shadow::clear(simd, bytes, writer, afterwards, local));
    let had_tags = afterwards == Afterwards::Gone
        && (options::get().lockset || !thread.caches.shadow.encounters().is_empty());
    conflicts::gather(thread, Fate::Cleared(freed_at));
    if had_tags {
        tags::discard(words);
    }
}

/// Ends the life of whole words when no thread can be asked.
#[cold]
pub(crate) fn clear_anonymously(words: Range<usize>, afterwards: Afterwards) {
    let mut caches = Caches::default();
    lockset::forget(&mut caches, words.clone());
    shadow::clear(Portable, words, None, afterwards, &mut caches.shadow);
    while let Some(met) = caches.shadow.encounters().pop() {
        if met.cause == Cause::Mark {
            objects::end_anonymously(&mut caches, met.words);
        }
    }
}

/// Forgets the past of memory that has a new owner.
pub fn forget(thread: &mut Thread, bytes: Range<usize>) {
    trace::forget(whole_words(bytes.clone()));
    clear(thread, whole_words(bytes), None, Afterwards::Clean);
}

/// From here on `pages` show shared memory from `position` on, or else none.
pub fn share(thread: &mut Thread, pages: Range<usize>, position: Option<Position>) {
    for home in aliases::replace(pages, position) {
        forget(thread, home..home + PAGE_BYTES);
        aliases::recycle(home);
    }
}

/// Forgets the pages of a library that has been unloaded.
pub fn unloaded(thread: &mut Thread, pages: Range<usize>) {
    trace::forget(pages.clone());
    clear(thread, pages, None, Afterwards::Gone);
}

/// The thread starts on this stack.
pub fn own_stack(thread: &mut Thread, stack: Range<usize>) {
    forget(thread, stack.clone());
    record::event(thread, || trace::bytes_event(Op::OwnStack, stack));
}

/// Comes before `pages` are made writable or replaced. Constants among them are checked from here on.
pub fn may_write(thread: &mut Thread, pages: Range<usize>) {
    constants::open(pages).for_each(|segment| forget(thread, segment));
}

/// The call at `site` is about to unmap `size` bytes, which lie in `pages`.
pub fn unmap(thread: &mut Thread, site: Site, pages: Range<usize>, size: usize) {
    let is_checked = !ignore::skips(thread, site);
    if trace::is_on() {
        let stack = thread.stack_id(site);
        record::at(thread, stack, || {
            trace::bytes_event(Op::Unmap, pages.clone()).with(Flags::UNCHECKED, !is_checked)
        });
    }
    let target = Target {
        operation: Operation::Free,
        address: pages.start,
        size,
    };
    clear(thread, pages, is_checked.then_some(site), Afterwards::Gone);
    conflicts::queue(thread, site, target);
}
