//! Turns what the shadow met during an access into ended objects and queued problems. No object is
//! locked meanwhile.

use racewarden_engine::{Conflict, Earlier, WORD_BYTES};
use racewarden_store::blocks::Block;
use racewarden_store::history::LoggedLock;
use racewarden_store::shadow::{Cause, Encounter};
use racewarden_store::stacks::Site;

use crate::problem::{CurrentAccess, Opponent, Problem, Target};
use crate::thread::Thread;
use crate::{benign, objects};

/// What has happened to the words.
#[derive(Clone, Copy)]
pub(crate) enum Fate {
    Accessed,
    /// They have been cleared, perhaps by a call that frees them.
    Cleared(Option<Site>),
}

/// Ends the objects that the latest update met, and adds its conflicts to the thread's.
#[inline(always)]
pub(crate) fn gather(thread: &mut Thread, fate: Fate) {
    if !thread.caches.shadow.encounters().is_empty() {
        gather_all(thread, fate);
    }
}

#[inline(never)]
fn gather_all(thread: &mut Thread, fate: Fate) {
    while let Some(Encounter {
        words,
        bytes,
        cause,
    }) = thread.caches.shadow.encounters().pop()
    {
        let mut each = words.clone().step_by(WORD_BYTES);
        match (cause, fate) {
            (Cause::Mark, Fate::Cleared(freed_at)) => objects::end_all(thread, words, freed_at),
            (Cause::Mark, Fate::Accessed) => {
                each.for_each(|word| objects::overwrite(thread, word, bytes))
            }
            (Cause::Conflict(with), _) => {
                let is_race = matches!(with, Earlier::Access(..));
                if let Some(word) = each.find(|&word| !is_race || !benign::covers(word, bytes)) {
                    thread.conflicts.note(word + bytes.lowest(), with);
                }
            }
        }
    }
}

/// Queues the thread's conflicts as those of an operation at `site`.
#[inline(always)]
pub(crate) fn queue(thread: &mut Thread, site: Site, target: Target) {
    if !thread.conflicts.is_empty() {
        queue_all(thread, site, target);
    }
}

#[cold]
#[inline(never)]
fn queue_all(thread: &mut Thread, site: Site, target: Target) {
    let mut conflicts = std::mem::take(&mut thread.conflicts);
    for Conflict { address, with } in conflicts.drain() {
        let earlier = match with {
            Earlier::Access(cell, ()) => Opponent::Access(cell),
            Earlier::Allocation => Opponent::Allocation,
            Earlier::Free => Opponent::Free,
        };
        queue_one(thread, site, target, address, earlier);
    }
    thread.conflicts = conflicts;
}

#[cold]
pub(crate) fn queue_one(
    thread: &mut Thread,
    site: Site,
    target: Target,
    address: usize,
    earlier: Opponent,
) {
    let access = CurrentAccess {
        target,
        stack: thread.fast().calls().at(site).collect(),
        locks: thread.state.held().iter().map(LoggedLock::from).collect(),
    };
    let block = Block::holding(address).map(Into::into);
    thread.queue(Problem::Conflict {
        access,
        address,
        block,
        earlier,
    });
}

/// Follows an access for which nothing need come between [`gather`] and [`queue`].
#[inline(always)]
pub(crate) fn settle(thread: &mut Thread, site: Site, target: impl FnOnce() -> Target) {
    if !thread.caches.shadow.encounters().is_empty() {
        gather_all(thread, Fate::Accessed);
        queue(thread, site, target());
    }
}
