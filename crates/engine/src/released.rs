//! What releases leave behind for later acquires.

use smallvec::SmallVec;

use crate::clock::{Group, Stamp, VectorClock, raise};

/// The join of the clocks of some releases.
///
/// A thread's epoch rises after each release, so whoever has seen the stamp of a release has seen
/// the whole clock of it. When one release covers all the others, its stamp is kept as the
/// *summary*, and an acquire that can learn nothing is one comparison.
#[derive(Clone, Debug, Default)]
pub struct Released {
    summary: Stamp,
    groups: SmallVec<[Group; 2]>,
}

/// A thread's clock at the end of the epoch `stamp`.
#[derive(Clone, Copy)]
pub(crate) struct Snapshot<'a> {
    pub stamp: Stamp,
    pub clock: &'a VectorClock,
    /// Since the start of this stamp's epoch, only the thread's own entry has changed.
    pub learned_at: Stamp,
}

impl Released {
    /// Whoever has seen this stamp learns nothing by acquiring.
    #[inline]
    pub fn summary(&self) -> Stamp {
        self.summary
    }

    /// Adds what was released here to `clock`, and tells whether that may have changed it.
    #[inline(always)]
    pub(crate) fn teach(&self, clock: &mut VectorClock) -> bool {
        let news = !clock.has_seen(self.summary);
        if news {
            clock.join(&self.groups);
        }
        news
    }

    /// Forgets every release.
    #[inline]
    pub(crate) fn clear(&mut self) {
        self.summary = Stamp::ORIGIN;
        self.groups.clear();
    }

    /// Forgets every release but this one.
    #[inline(always)]
    pub(crate) fn replace(&mut self, release: Snapshot<'_>) {
        let thread = release.stamp.thread();
        if self.summary.thread() == thread
            && (release.learned_at..=release.stamp).contains(&self.summary)
        {
            self.groups.as_flattened_mut()[thread.index()] = release.stamp.epoch();
        } else if let ([into], [from]) = (&mut self.groups[..], release.clock.groups()) {
            *into = *from;
        } else {
            self.copy(release.clock.groups());
        }
        self.summary = release.stamp;
    }

    #[inline(never)]
    fn copy(&mut self, from: &[Group]) {
        self.groups.clear();
        match from {
            [only] => self.groups.push(*only),
            _ => self.groups.extend_from_slice(from),
        }
    }

    /// Keeps the earlier releases, and this one too.
    #[inline(always)]
    pub(crate) fn add(&mut self, release: Snapshot<'_>) {
        if release.clock.has_seen(self.summary) {
            return self.replace(release);
        }
        self.join(release.clock.groups());
    }

    #[inline(never)]
    fn join(&mut self, from: &[Group]) {
        if self.groups.len() < from.len() {
            self.groups.resize(from.len(), Group::default());
        }
        raise(&mut self.groups, from);
        self.summary = Stamp::NEVER;
    }
}
