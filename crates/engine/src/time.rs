//! Logical time: thread ids, timestamps and vector clocks.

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
#[repr(transparent)]
pub struct Timestamp(pub u32);

/// A thread at a timestamp. The low 16 bits are 0, so that a cell is an epoch with more bits set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(u64);

impl Epoch {
    /// Happens before everything.
    pub const ORIGIN: Self = Self(0);
    /// Happens before nothing.
    pub const NEVER: Self = Self::new(ThreadId::NOBODY, Timestamp(u32::MAX));

    const THREAD_SHIFT: u32 = 16;
    const TIMESTAMP_SHIFT: u32 = 32;

    /// `thread` at `timestamp`.
    #[inline(always)]
    pub const fn new(thread: ThreadId, timestamp: Timestamp) -> Self {
        Self(
            (timestamp.0 as u64) << Self::TIMESTAMP_SHIFT | (thread.0 as u64) << Self::THREAD_SHIFT,
        )
    }

    /// The thread.
    #[inline(always)]
    pub const fn thread(self) -> ThreadId {
        ThreadId((self.0 >> Self::THREAD_SHIFT) as u16)
    }

    /// The timestamp.
    #[inline(always)]
    pub const fn timestamp(self) -> Timestamp {
        Timestamp((self.0 >> Self::TIMESTAMP_SHIFT) as u32)
    }

    /// Whether what was done in this epoch happens before the point that `clock` describes.
    #[inline(always)]
    pub fn happens_before(self, clock: &VectorClock) -> bool {
        let entry = clock.0.as_flattened().get(self.thread().index());
        entry.copied().unwrap_or_default() >= self.timestamp()
    }

    /// The same thread's next timestamp.
    #[inline(always)]
    pub(crate) const fn next(self) -> Self {
        Self(self.0 + (1 << Self::TIMESTAMP_SHIFT))
    }

    /// The epoch as one word.
    #[inline(always)]
    pub const fn to_bits(self) -> u64 {
        self.0
    }

    /// The epoch in a word, whatever its low 16 bits hold.
    #[inline(always)]
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits >> Self::THREAD_SHIFT << Self::THREAD_SHIFT)
    }
}

const GROUP_LEN: usize = 4;

/// Clocks grow by as many entries as one vector instruction handles, so no loop has a tail.
pub(crate) type Group = [Timestamp; GROUP_LEN];

/// Raises each entry of `into`, which is at least as long, to that of `from`.
#[inline(always)]
pub(crate) fn raise(into: &mut [Group], from: &[Group]) {
    for (into, from) in into.iter_mut().zip(from) {
        *into = std::array::from_fn(|lane| into[lane].max(from[lane]));
    }
}

/// For each thread, its latest timestamp that happens before some point.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VectorClock(Vec<Group>);

impl VectorClock {
    /// A clock that nothing happens before.
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// Adds all that happens before `other`.
    pub fn join(&mut self, other: &Self) {
        self.join_groups(other.groups());
    }

    /// The entries, by thread id. Those past the end are 0.
    #[doc(hidden)]
    #[inline(always)]
    pub fn entries(&self) -> &[Timestamp] {
        self.0.as_flattened()
    }

    #[inline(always)]
    pub(crate) fn set(&mut self, epoch: Epoch) {
        let index = epoch.thread().index();
        self.lengthen(index / GROUP_LEN + 1);
        self.0.as_flattened_mut()[index] = epoch.timestamp();
    }

    /// Adds `epoch`, and all that its thread did before.
    pub(crate) fn join_epoch(&mut self, epoch: Epoch) {
        if !epoch.happens_before(self) {
            self.set(epoch);
        }
    }

    /// Sets the entry of a thread that has one.
    #[inline(always)]
    pub(crate) fn renew(&mut self, epoch: Epoch) {
        self.0.as_flattened_mut()[epoch.thread().index()] = epoch.timestamp();
    }

    #[inline(always)]
    pub(crate) fn join_groups(&mut self, other: &[Group]) {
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
