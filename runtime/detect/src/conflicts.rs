//! Turns what the shadow met during an access into ended objects and queued problems. No object is
//! locked meanwhile.

use racewarden_engine::{Conflict, Earlier, WORD_BYTES};
use racewarden_store::blocks::Block;
use racewarden_store::history::LoggedLock;
use racewarden_store::shadow::{Cause, Encounter};
use racewarden_store::stacks::Site;

use crate::epoch::after_release;
use crate::problem::{BlockInfo, CurrentAccess, Opponent, Opponents, Problem, Race, Target};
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
        match (cause, fate) {
            (Cause::Mark, Fate::Cleared(freed_at)) => objects::end_all(thread, words, freed_at),
            (Cause::Mark, Fate::Accessed) => words
                .step_by(WORD_BYTES)
                .for_each(|word| objects::overwrite(thread, word, bytes)),
            (Cause::Conflict(Earlier::Access(earlier, ())), _) => note_race(
                thread,
                Race {
                    words,
                    bytes,
                    earlier,
                },
            ),
            (Cause::Conflict(with), _) => thread.conflicts.note(words.start + bytes.lowest(), with),
        }
    }
}

/// Keeps the parts of `race` that are not benign. Any one of them may be suppressed, so none stands for
/// another.
#[cold]
fn note_race(
    thread: &mut Thread,
    Race {
        mut words,
        bytes,
        earlier,
    }: Race,
) {
    while !words.is_empty() {
        let benign = words
            .clone()
            .step_by(WORD_BYTES)
            .find(|&word| benign::covers(word, bytes));
        let racing = words.start..benign.unwrap_or(words.end);
        words.start = racing.end + WORD_BYTES;
        if !racing.is_empty() {
            thread
                .conflicts
                .note(racing.start + bytes.lowest(), Earlier::Access(earlier, ()));
            thread.races.push(Race {
                words: racing,
                bytes,
                earlier,
            });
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
    let block_at = |address: usize| Block::holding(address).map(BlockInfo::from);
    let of_block = |Conflict { address, with }: Conflict| match with {
        Earlier::Access(..) => None,
        Earlier::Allocation => Some(Opponent::Allocation(address, block_at(address)?)),
        Earlier::Free => Some(Opponent::Free(block_at(address)?)),
    };
    let mut opponents: Opponents = thread.conflicts.drain().filter_map(of_block).collect();
    thread.races.sort_by_key(|race| {
        (
            Earlier::Access(race.earlier, ()).key(),
            race.words.start + race.bytes.lowest(),
            race.earlier.is_atomic(),
        )
    });
    if !thread.races.is_empty() {
        // Otherwise the next access to these bytes would be a hit, and its race would go unseen.
        thread.state.start_epoch();
        after_release(thread);
    }
    opponents.extend(thread.races.drain(..).map(Opponent::Access));
    queue_opponents(thread, site, target, opponents);
}

#[cold]
pub(crate) fn queue_opponents(
    thread: &mut Thread,
    site: Site,
    target: Target,
    opponents: Opponents,
) {
    let access = CurrentAccess {
        target,
        stack: thread.fast().calls().at(site).collect(),
        locks: thread.state.held().iter().map(LoggedLock::from).collect(),
    };
    let block = Block::holding(target.address).map(Into::into);
    thread.queue(Problem::Conflicts {
        access,
        block,
        opponents,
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
