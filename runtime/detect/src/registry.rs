//! Who had which thread id when, and the histories of threads that have ended.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use racewarden_engine::time::{Epoch, Timestamp};
use racewarden_engine::{IdPool, Lease, ThreadId, VectorClock};
use racewarden_store::history::History;
use racewarden_store::shadow::Sets;
use racewarden_sys::fatal::fatal;
use racewarden_sys::lock::Mutex;
use racewarden_sys::warning::Warning;
use racewarden_sys::{options, rank};

use crate::thread::{Thread, ThreadNumber};

/// How many ended threads reports can still name.
const ENDED_THREADS: usize = 1 << 14;
/// Ended threads' histories may fill this many bytes for each event of the history option, or an
/// eighth of that once there are many.
const ENDED_HISTORY_BYTES_PER_EVENT: u64 = 256;
const MANY_HISTORIES: usize = 64;

pub static REGISTRY: Mutex<Registry, { rank::REGISTRY }> = Mutex::new(Registry {
    ids: IdPool::new(),
    next_number: 0,
    leases: BTreeMap::new(),
    sets: BTreeMap::new(),
    ended: VecDeque::new(),
    ended_histories: VecDeque::new(),
    ended_history_bytes: 0,
});

/// One thread's use of one id.
#[derive(Clone)]
pub struct TidLease {
    pub number: ThreadNumber,
    pub history: Arc<History>,
    last: Timestamp,
}

/// An id, and the first timestamp of one use of it.
type LeaseKey = (ThreadId, Timestamp);

pub struct Registry {
    pub(crate) ids: IdPool,
    next_number: ThreadNumber,
    leases: BTreeMap<LeaseKey, TidLease>,
    /// Those of the ids that are not in use.
    pub(crate) sets: BTreeMap<ThreadId, Sets>,
    /// Oldest first, with the key of each one's last lease.
    ended: VecDeque<(ThreadNumber, LeaseKey)>,
    /// Oldest first, with each one's last epoch and size.
    ended_histories: VecDeque<(Arc<History>, Epoch, usize)>,
    ended_history_bytes: usize,
}

/// The thread that made `epoch`, unless it has been forgotten.
pub fn lease_at(epoch: Epoch) -> Option<TidLease> {
    REGISTRY.lock().entry(epoch).map(|(_, lease)| lease.clone())
}

/// At most `count` threads, each with its id: those that run, and then those that were started last.
pub fn newest_leases(count: usize) -> Vec<(ThreadId, TidLease)> {
    let registry = REGISTRY.lock();
    let mut leases: Vec<_> = registry.leases.iter().collect();
    leases.sort_by_key(|(_, lease)| {
        std::cmp::Reverse((lease.last == Timestamp(u32::MAX), lease.number))
    });
    (leases.into_iter().take(count))
        .map(|(key, lease)| (key.0, lease.clone()))
        .collect()
}

impl Registry {
    fn entry(&mut self, epoch: Epoch) -> Option<(&LeaseKey, &mut TidLease)> {
        let keys = (epoch.thread(), Timestamp(0))..=(epoch.thread(), epoch.timestamp());
        self.leases
            .range_mut(keys)
            .next_back()
            .filter(|(_, lease)| epoch.timestamp() <= lease.last)
    }

    pub(crate) fn take_number(&mut self) -> ThreadNumber {
        self.next_number += 1;
        self.next_number - 1
    }

    /// An id for a thread that comes after `clock`.
    pub(crate) fn take_id(&mut self, clock: &VectorClock) -> Lease {
        let Some(lease) = self.ids.lease(clock) else {
            fatal("more than 65535 threads are running or waiting to be joined")
        };
        if lease.invents_edges() {
            Warning::OutOfThreadIds.raise();
        }
        lease
    }

    /// Notes that `thread` has just got its id, and has started a history for it.
    pub(crate) fn begin_lease(&mut self, thread: &mut Thread) {
        let (start, history) = (thread.state.epoch(), thread.fast().history.history());
        let lease = TidLease {
            number: thread.number(),
            history,
            last: Timestamp(u32::MAX),
        };
        self.leases
            .insert((start.thread(), start.timestamp()), lease);
    }

    /// Notes that a thread has ended at `last`, and has closed its history. Gives the thread that is
    /// forgotten to make room for it.
    pub(crate) fn end_lease(&mut self, last: Epoch) -> Option<ThreadNumber> {
        let (&key, lease) = self.entry(last)?;
        lease.last = last.timestamp();
        let (number, history, bytes) = (
            lease.number,
            Arc::clone(&lease.history),
            lease.history.bytes(),
        );
        self.ended.push_back((number, key));
        self.ended_histories.push_back((history, last, bytes));
        self.ended_history_bytes += bytes;

        let budget =
            options::get().history.max(options::DEFAULT_HISTORY) * ENDED_HISTORY_BYTES_PER_EVENT;
        let is_over = |bytes: usize, count: usize| {
            let share = if count > MANY_HISTORIES { 8 } else { 1 };
            bytes as u64 > budget / share || count > ENDED_THREADS
        };
        while is_over(self.ended_history_bytes, self.ended_histories.len()) {
            self.forget_history(0);
        }
        let (oldest, key) =
            (self.ended.len() > ENDED_THREADS).then(|| self.ended.pop_front())??;
        self.leases.remove(&key);
        Some(oldest)
    }

    /// Called by the only thread there is. What comes before its `clock` can race with nothing any more.
    pub fn forget_histories_before(&mut self, clock: &VectorClock) {
        while let Some((_, last, _)) = self.ended_histories.back()
            && last.happens_before(clock)
        {
            self.forget_history(self.ended_histories.len() - 1);
        }
    }

    fn forget_history(&mut self, index: usize) {
        if let Some((history, _, bytes)) = self.ended_histories.remove(index) {
            history.clear();
            self.ended_history_bytes -= bytes;
        }
    }
}
