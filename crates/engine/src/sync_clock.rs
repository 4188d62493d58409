//! What releases leave behind for later acquires.

use smallvec::SmallVec;

use crate::time::{Epoch, Group, VectorClock, raise};

/// The join of the clocks of some releases.
///
/// A thread's timestamp rises after each release, so whoever has seen the epoch of a release has seen
/// the whole clock of it. When one release covers all the others, its epoch is kept as the
/// *release epoch*, and an acquire that would change nothing is one comparison.
#[derive(Clone, Debug, Default)]
pub struct SyncClock {
    release_epoch: Epoch,
    groups: SmallVec<[Group; 2]>,
}

/// A thread's clock at the end of the timestamp `epoch`.
#[derive(Clone, Copy)]
pub(crate) struct Snapshot<'a> {
    pub epoch: Epoch,
    pub clock: &'a VectorClock,
    /// Since the start of this epoch's timestamp, only the thread's own entry has changed.
    pub joined_at: Epoch,
}

impl SyncClock {
    /// An acquire changes nothing for a thread that this epoch happens before.
    #[inline]
    pub fn release_epoch(&self) -> Epoch {
        self.release_epoch
    }

    /// Adds what was released here to `clock`, and tells whether that may have changed it.
    #[inline(always)]
    pub(crate) fn join_into(&self, clock: &mut VectorClock) -> bool {
        let changed = !self.release_epoch.happens_before(clock);
        if changed {
            clock.join_groups(&self.groups);
        }
        changed
    }

    /// Forgets every release.
    #[inline]
    pub(crate) fn clear(&mut self) {
        self.release_epoch = Epoch::ORIGIN;
        self.groups.clear();
    }

    /// Forgets every release but this one.
    #[inline(always)]
    pub(crate) fn replace(&mut self, release: Snapshot<'_>) {
        let thread = release.epoch.thread();
        if self.release_epoch.thread() == thread
            && (release.joined_at..=release.epoch).contains(&self.release_epoch)
        {
            self.groups.as_flattened_mut()[thread.index()] = release.epoch.timestamp();
        } else if let ([into], [from]) = (&mut self.groups[..], release.clock.groups()) {
            *into = *from;
        } else {
            self.copy(release.clock.groups());
        }
        self.release_epoch = release.epoch;
    }

    #[inline(never)]
    fn copy(&mut self, from: &[Group]) {
        self.groups.clear();
        match from {
            [only] => self.groups.push(*only),
            _ => {
                self.make_room(from.len());
                self.groups.extend_from_slice(from);
            }
        }
    }

    /// Doubling would waste much where each of many locks has an entry for each of many threads.
    #[inline(always)]
    fn make_room(&mut self, len: usize) {
        if self.groups.capacity() < len {
            self.groups.grow(len + len / 16);
        }
    }

    /// Keeps the earlier releases, and this one too.
    #[inline(always)]
    pub(crate) fn add(&mut self, release: Snapshot<'_>) {
        if self.release_epoch.happens_before(release.clock) {
            return self.replace(release);
        }
        self.join_groups(release.clock.groups());
    }

    #[inline(never)]
    fn join_groups(&mut self, from: &[Group]) {
        if self.groups.len() < from.len() {
            self.make_room(from.len());
            self.groups.resize(from.len(), Group::default());
        }
        raise(&mut self.groups, from);
        self.release_epoch = Epoch::NEVER;
    }
}
