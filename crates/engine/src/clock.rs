//! Logical time: thread ids, epochs and vector clocks.

/// A position in every vector clock. Threads that do not overlap may use the same one in turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ThreadId(pub u16);

impl ThreadId {
    /// Belongs to no thread, so its entry in every clock is 0.
    pub const NOBODY: Self = Self(0);

    /// The id as an index.
    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// One thread's time. It starts above 0, and rises after each release and at no other moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u32);

/// A thread at an epoch. The low 16 bits are 0, so that a cell is a stamp with more bits set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp(u64);

impl Stamp {
    /// Happens before everything.
    pub const ORIGIN: Self = Self(0);
    /// Happens before nothing.
    pub const NEVER: Self = Self::new(ThreadId::NOBODY, Epoch(u32::MAX));

    const THREAD_SHIFT: u32 = 16;
    const EPOCH_SHIFT: u32 = 32;

    /// `thread` at `epoch`.
    #[inline(always)]
    pub const fn new(thread: ThreadId, epoch: Epoch) -> Self {
        Self((epoch.0 as u64) << Self::EPOCH_SHIFT | (thread.0 as u64) << Self::THREAD_SHIFT)
    }

    /// The thread.
    #[inline(always)]
    pub const fn thread(self) -> ThreadId {
        ThreadId((self.0 >> Self::THREAD_SHIFT) as u16)
    }

    /// The epoch.
    #[inline(always)]
    pub const fn epoch(self) -> Epoch {
        Epoch((self.0 >> Self::EPOCH_SHIFT) as u32)
    }

    /// The same thread's next epoch.
    #[inline(always)]
    pub(crate) const fn next(self) -> Self {
        Self(self.0 + (1 << Self::EPOCH_SHIFT))
    }

    /// The stamp as one word.
    #[inline(always)]
    pub const fn to_bits(self) -> u64 {
        self.0
    }

    /// The stamp in a word, whatever its low 16 bits hold.
    #[inline(always)]
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits >> Self::THREAD_SHIFT << Self::THREAD_SHIFT)
    }
}

const GROUP_LEN: usize = 4;

/// Clocks grow by as many entries as one vector instruction handles, so no loop has a tail.
pub(crate) type Group = [Epoch; GROUP_LEN];

/// Raises each entry of `into`, which is at least as long, to that of `from`.
#[inline(always)]
pub(crate) fn raise(into: &mut [Group], from: &[Group]) {
    for (into, from) in into.iter_mut().zip(from) {
        *into = std::array::from_fn(|lane| into[lane].max(from[lane]));
    }
}

/// For each thread, its latest epoch that happens before some point.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VectorClock(Vec<Group>);

impl VectorClock {
    /// A clock that nothing happens before.
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// Whether what was done at `stamp` happens before this point.
    #[inline(always)]
    pub fn has_seen(&self, stamp: Stamp) -> bool {
        let entry = self.0.as_flattened().get(stamp.thread().index());
        entry.copied().unwrap_or_default() >= stamp.epoch()
    }

    /// Adds all that happens before `other`.
    pub fn include(&mut self, other: &Self) {
        self.join(other.groups());
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, stamp: Stamp) {
        let index = stamp.thread().index();
        self.lengthen(index / GROUP_LEN + 1);
        self.0.as_flattened_mut()[index] = stamp.epoch();
    }

    /// The same for a thread that has an entry.
    #[inline(always)]
    pub(crate) fn renew(&mut self, stamp: Stamp) {
        self.0.as_flattened_mut()[stamp.thread().index()] = stamp.epoch();
    }

    #[inline(always)]
    pub(crate) fn join(&mut self, other: &[Group]) {
        self.lengthen(other.len());
        raise(&mut self.0, other);
    }

    #[inline(always)]
    pub(crate) fn groups(&self) -> &[Group] {
        &self.0
    }

    #[inline(always)]
    fn lengthen(&mut self, groups: usize) {
        if self.0.len() < groups {
            std::hint::cold_path();
            self.0.resize(groups, Group::default());
        }
    }
}
