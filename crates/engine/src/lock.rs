//! Mutexes and read/write locks (C++20 [thread.mutex.requirements], [thread.sharedmutex]).

use crate::sync_clock::SyncClock;
use crate::thread::ThreadClocks;
use crate::time::Epoch;

/// How a lock is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LockMode {
    /// By one thread: a mutex, or a write lock.
    Exclusive,
    /// By any number of threads: a read lock.
    Shared,
}

impl LockMode {
    /// Whether two threads cannot hold one lock in these modes at once.
    #[inline]
    pub fn excludes(self, other: Self) -> bool {
        self == Self::Exclusive || other == Self::Exclusive
    }
}

/// What a lock's past holders have released.
#[derive(Clone, Debug, Default)]
pub struct Lock {
    by_writers: SyncClock,
    by_readers: Option<Box<SyncClock>>,
}

impl Lock {
    /// Locking changes nothing for a thread that this epoch happens before.
    #[inline]
    pub fn release_epoch(&self) -> Epoch {
        match &self.by_readers {
            Some(readers) if readers.release_epoch() != Epoch::ORIGIN => Epoch::NEVER,
            _ => self.by_writers.release_epoch(),
        }
    }

    /// An exclusive unlock happens before every later lock, a shared one before exclusive locks
    /// only. An attempt that fails orders nothing.
    #[inline(always)]
    pub fn lock(&mut self, thread: &mut ThreadClocks, mode: LockMode) {
        thread.acquire(&self.by_writers);
        if let (LockMode::Exclusive, Some(readers)) = (mode, &mut self.by_readers) {
            thread.acquire(readers);
            // The writer's unlock passes these on.
            readers.clear();
        }
    }

    /// The other half of [`lock`](Self::lock).
    #[inline(always)]
    pub fn unlock(&mut self, thread: &mut ThreadClocks, mode: LockMode) {
        thread.release(match mode {
            LockMode::Exclusive => &mut self.by_writers,
            LockMode::Shared => self.by_readers.get_or_insert_default(),
        });
    }
}
