//! A trace's threads, and which of them had which id when.
//!
//! Traces are freer than programs. A thread may appear with no fork, be forked while it runs, be
//! joined twice, and go on after a join.

use std::collections::{BTreeSet, VecDeque};

use racewarden_engine::lockset::LockSet;
use racewarden_engine::time::{Epoch, Timestamp};
use racewarden_engine::{Held, HeldLocks, IdPool, Lease, LockSite, ThreadState, VectorClock};
use racewarden_recording::Event;

use super::lock_lists::{LockList, LockLists};
use crate::limits::LIVE_THREADS;

/// How many joined threads keep their clocks, for a second join.
const JOINED_THREADS: usize = 1 << 12;

const OUT_OF_IDS: &str = "too many threads ended unjoined, so their ids are being reused; races \
    with those threads, and with what they had seen, may be missed";
const FORGOTTEN: &str = "a thread is joined again or goes on long after its end, so it is taken to \
    come after every thread that has ended; races with those may be missed";

/// Why a thread's next event needs something done first.
pub(super) enum Pause {
    /// It has asked for this lock.
    Requesting(Held<u32>),
    /// It has given up these holds of a monitor.
    Waiting(Vec<Held<u32>>),
    /// It has sent on this unbuffered channel, and nobody has received that.
    Sending(u64),
}

/// A thread that has started.
pub(super) struct Thread {
    /// Its held locks are changed through [`change_locks`](Self::change_locks).
    pub state: ThreadState<u32>,
    /// The epoch of its last access or allocation.
    pub last_access: Epoch,
    /// Its held locks as a list, and as a set, if they have been needed since they changed.
    lock_list: Option<LockList>,
    pub lock_set: Option<LockSet<LockSite<u32>>>,
    pub pause: Option<Box<Pause>>,
    /// Whether it has been joined, and has given its id back.
    is_retired: bool,
}

impl Thread {
    /// The state, for a caller that changes its held locks.
    #[inline(always)]
    pub(super) fn change_locks(&mut self) -> &mut ThreadState<u32> {
        (self.lock_list, self.lock_set) = (None, None);
        &mut self.state
    }

    /// Comes before an access, and gives the list of the locks that it is made under.
    #[inline(always)]
    pub(super) fn prepare_access(&mut self, lists: &mut LockLists) -> LockList {
        self.last_access = self.state.epoch();
        *(self.lock_list).get_or_insert_with(|| lists.intern(self.state.held()))
    }
}

#[derive(Default)]
struct Slot {
    thread: Option<Box<Thread>>,
    has_started: bool,
    /// Who forked it, and where.
    origin: Option<(u32, u32)>,
}

/// The threads, by their numbers.
pub(super) struct Threads {
    pub has_lockset: bool,
    pub warnings: BTreeSet<&'static str>,
    slots: Vec<Slot>,
    ids: IdPool,
    /// For each id, the first timestamp and the number of each thread that has had it.
    leases: Vec<Vec<(Timestamp, u32)>>,
    /// Oldest first.
    joined: VecDeque<u32>,
}

impl Default for Threads {
    fn default() -> Self {
        Self {
            has_lockset: false,
            warnings: BTreeSet::new(),
            slots: Vec::new(),
            ids: IdPool::with_limit(LIVE_THREADS as u16),
            leases: Vec::new(),
            joined: VecDeque::new(),
        }
    }
}

impl Threads {
    /// The thread, if it can simply take its next step.
    #[inline(always)]
    pub(super) fn ready(&mut self, number: u32) -> Option<&mut Thread> {
        (self.find(number)).filter(|thread| thread.pause.is_none() && !thread.is_retired)
    }

    #[inline(always)]
    pub(super) fn find(&mut self, number: u32) -> Option<&mut Thread> {
        self.slots.get_mut(number as usize)?.thread.as_deref_mut()
    }

    /// The thread whose event is being played.
    #[inline(always)]
    pub(super) fn get(&mut self, number: u32) -> &mut Thread {
        let thread = self.slots[number as usize].thread.as_deref_mut();
        thread.expect("a thread is resumed before its event")
    }

    /// The threads that have started, and are not known to have ended.
    pub(super) fn live(&self) -> impl Iterator<Item = (u32, &Thread)> {
        (0..).zip(&self.slots).filter_map(|(number, slot)| {
            Some((number, slot.thread.as_deref().filter(|it| !it.is_retired)?))
        })
    }

    pub(super) fn state(&self, number: u32) -> Option<&ThreadState<u32>> {
        Some(&self.slots.get(number as usize)?.thread.as_ref()?.state)
    }

    pub(super) fn held(&self, number: u32) -> Option<&HeldLocks<LockSite<u32>>> {
        self.state(number).map(ThreadState::held)
    }

    pub(super) fn origin(&self, number: u32) -> Option<(u32, u32)> {
        self.slots.get(number as usize)?.origin
    }

    /// The number of the thread that had `epoch`.
    pub(super) fn owner(&self, epoch: Epoch) -> u32 {
        let leases = self.leases.get(epoch.thread().index());
        let leases = leases.map_or(&[][..], Vec::as_slice);
        let later = leases.partition_point(|&(first, _)| first <= epoch.timestamp());
        leases[..later].last().map_or(Event::NOBODY, |it| it.1)
    }

    fn slot(&mut self, number: u32) -> &mut Slot {
        let len = self.slots.len().max(number as usize + 1);
        self.slots.resize_with(len, Slot::default);
        &mut self.slots[number as usize]
    }

    /// An id for the thread `number`, which comes after all that the thread `after` has seen.
    fn lease(&mut self, number: u32, after: Option<u32>) -> Result<Lease, String> {
        let after = after.and_then(|it| self.slots[it as usize].thread.as_ref());
        let nothing = VectorClock::new();
        let lease = (self.ids).lease(after.map_or(&nothing, |it| it.state.clock()));
        let lease = lease.ok_or_else(|| {
            format!("the limit is {LIVE_THREADS} threads that have started and not been joined")
        })?;
        if lease.invents_edges() {
            self.warnings.insert(OUT_OF_IDS);
        }
        let index = lease.start.thread().index();
        self.leases.resize(self.leases.len().max(index + 1), vec![]);
        self.leases[index].push((lease.start.timestamp(), number));
        Ok(lease)
    }

    /// Gives a thread an id if it has none. `parent` is about to fork it.
    fn start(&mut self, number: u32, parent: Option<u32>) -> Result<(), String> {
        match self.find(number) {
            Some(thread) if thread.is_retired => return self.reassign_tid(number),
            Some(_) => return Ok(()),
            None => {}
        }
        let thread = Thread {
            state: ThreadState::new(self.lease(number, parent)?, number.into(), self.has_lockset),
            last_access: Epoch::ORIGIN,
            lock_list: None,
            lock_set: None,
            pause: None,
            is_retired: false,
        };
        let slot = self.slot(number);
        (slot.thread, slot.has_started) = (Some(Box::new(thread)), true);
        Ok(())
    }

    /// Makes sure that a thread which is about to take a step has a state and an id.
    pub(super) fn resume(&mut self, number: u32) -> Result<&mut Thread, String> {
        let is_forgotten = self.is_forgotten(number);
        self.start(number, None)?;
        if is_forgotten {
            self.join_all_retired(number);
        }
        Ok(self.get(number))
    }

    #[cold]
    fn reassign_tid(&mut self, number: u32) -> Result<(), String> {
        let lease = self.lease(number, Some(number))?;
        let thread = self.get(number);
        thread.state.reassign_tid(lease);
        thread.is_retired = false;
        Ok(())
    }

    /// Follows anything that may have advanced the thread's epoch.
    #[inline]
    pub(super) fn reassign_tid_if_due(&mut self, number: u32) -> Result<(), String> {
        match self.find(number) {
            Some(thread) if thread.state.is_out_of_timestamps() => self.reassign_tid(number),
            _ => Ok(()),
        }
    }

    /// Whether the thread has run, and its clocks are gone.
    fn is_forgotten(&self, number: u32) -> bool {
        (self.slots.get(number as usize)).is_some_and(|it| it.has_started && it.thread.is_none())
    }

    fn join_all_retired(&mut self, number: u32) {
        if let Some(thread) = &mut self.slots[number as usize].thread {
            thread.state.join_clock(self.ids.retired_clock());
            self.warnings.insert(FORGOTTEN);
        }
    }

    /// The thread `parent` forks `child` at `at`.
    pub(super) fn fork(&mut self, parent: u32, child: u32, at: u32) -> Result<(), String> {
        self.start(child, Some(parent))?;
        self.slot(child).origin = Some((parent, at));
        if let Some([parent, child]) = pair(&mut self.slots, parent, child) {
            parent.state.fork(&mut child.state);
        }
        Ok(())
    }

    pub(super) fn join(&mut self, joiner: u32, number: u32) {
        if self.is_forgotten(number) {
            return self.join_all_retired(joiner);
        }
        let Some([joiner, ended]) = pair(&mut self.slots, joiner, number) else {
            return;
        };
        joiner.state.join(&ended.state);
        if !std::mem::replace(&mut ended.is_retired, true) {
            ended.state.retire(&mut self.ids, false);
            self.joined.push_back(number);
        }
        if self.joined.len() > JOINED_THREADS
            && let Some(oldest) = self.joined.pop_front()
        {
            self.slot(oldest).thread.take_if(|it| it.is_retired);
        }
    }

    /// Retires a thread that has ended and will not be joined, and gives its last state.
    pub(super) fn exit(&mut self, number: u32) -> Option<ThreadState<u32>> {
        let ended = self.slot(number).thread.take_if(|it| !it.is_retired)?;
        let has_left_nothing = ended.last_access != ended.state.epoch();
        ended.state.retire(&mut self.ids, has_left_nothing);
        Some(ended.state)
    }

    /// Every other thread has ended, and comes before this one's next step.
    pub(super) fn outlive_all(&mut self, number: u32) {
        if let Some(thread) = &mut self.slots[number as usize].thread {
            thread.state.outlive_all(&mut self.ids);
        }
    }
}

/// Two threads, if they differ and both have a state.
fn pair(slots: &mut [Slot], one: u32, other: u32) -> Option<[&mut Thread; 2]> {
    let [one, other] = (slots.get_disjoint_mut([one as usize, other as usize])).ok()?;
    Some([one.thread.as_deref_mut()?, other.thread.as_deref_mut()?])
}
