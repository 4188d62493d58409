//! A trace's threads: their starts and ends, and their clocks.
//!
//! Traces are freer than programs. A thread may appear with no fork, be forked while it runs, be
//! joined twice, and go on after a join.

use std::collections::VecDeque;
use std::sync::Arc;

use racewarden_engine::lock_order::{ForkJoinClock, KnownChains};
use racewarden_engine::lockset::LockSet;
use racewarden_engine::time::{Epoch, Timestamp};
use racewarden_engine::{HeldLocks, IdPool, SyncClock, ThreadClocks, VectorClock};
use racewarden_recording::{Event, Op};

use super::Replay;
use super::locks::{Held, LockList, LockLists, LockSite};
use super::reports::Reports;
use crate::error::quoted;
use crate::limits::LIVE_THREADS;
use crate::names::Names;

/// How many joined threads keep their clocks, for a second join.
const JOINED_THREADS: usize = 1 << 12;

const OUT_OF_IDS: &str = "too many threads ended unjoined, so their ids are being reused; races \
    with those threads, and with what they had seen, may be missed";
const FORGOTTEN: &str = "a thread is joined again or goes on long after its end, so it is taken to \
    come after every thread that has ended; races with those may be missed";

/// Why a thread's next event needs something done first.
pub(super) enum Pause {
    /// It has asked for this lock.
    Requesting(Held),
    /// It has given up these holds of a monitor.
    Waiting(Vec<Held>),
    /// It has sent on this unbuffered channel, and nobody has received that.
    Sending(u64),
}

/// A thread's place among thread starts and joins alone. Most threads never need its clocks.
pub(super) struct Lineage {
    start: Epoch,
    inherited: SyncClock,
    clocks: Option<ThreadClocks>,
    party: Option<ForkJoinClock>,
    pub known: KnownChains,
    pub is_in_graph: bool,
    has_forked: bool,
    /// The scope that the thread belongs to, and the one that its next child will.
    scope: Option<u64>,
    next_scope: Option<u64>,
}

impl Lineage {
    /// The clocks, which the caller may change.
    fn clocks(&mut self) -> &mut ThreadClocks {
        self.party = None;
        self.clocks.get_or_insert_with(|| {
            let mut clocks = ThreadClocks::new(self.start);
            clocks.acquire(&std::mem::take(&mut self.inherited));
            clocks
        })
    }

    pub(super) fn epoch(&self) -> Epoch {
        self.clocks.as_ref().map_or(self.start, ThreadClocks::epoch)
    }

    pub(super) fn party(&mut self) -> &ForkJoinClock {
        let party = self.party.take().unwrap_or_else(|| ForkJoinClock {
            epoch: self.epoch(),
            clock: Arc::new(self.clocks().clock().clone()),
        });
        self.party.insert(party)
    }
}

/// A thread that has started.
pub(super) struct Actor {
    pub clocks: ThreadClocks,
    /// The stamp of its last access.
    pub last_access: Epoch,
    /// Its holds as a list, and as a set, if they have been needed since they changed.
    lock_list: Option<LockList>,
    pub lock_set: Option<LockSet<LockSite>>,
    pub pause: Option<Box<Pause>>,
    /// Whether it has been joined, and has given its id back.
    is_retired: bool,
    /// Its clocks for the lockset analysis, to which locks order nothing.
    pub unlocked: Option<ThreadClocks>,
    pub holds: HeldLocks<LockSite>,
    pub lineage: Lineage,
}

impl Actor {
    /// The holds, which the caller changes.
    pub(super) fn holds_mut(&mut self) -> &mut HeldLocks<LockSite> {
        (self.lock_list, self.lock_set) = (None, None);
        &mut self.holds
    }

    /// Comes before an access, and gives the list of the locks that it is made under.
    #[inline(always)]
    pub(super) fn prepare_access(&mut self, lists: &mut LockLists) -> LockList {
        self.last_access = self.clocks.epoch();
        *(self.lock_list).get_or_insert_with(|| lists.intern(&self.holds))
    }

    /// The clocks of happens-before, and then those of the lockset analysis if that is on.
    pub(super) fn orders(&mut self) -> impl Iterator<Item = &mut ThreadClocks> {
        std::iter::once(&mut self.clocks).chain(&mut self.unlocked)
    }

    fn all_clocks(&mut self) -> impl Iterator<Item = &mut ThreadClocks> {
        [&mut self.clocks, self.lineage.clocks()]
            .into_iter()
            .chain(&mut self.unlocked)
    }
}

#[derive(Default)]
struct Slot {
    actor: Option<Box<Actor>>,
    has_started: bool,
    /// Who forked it, and where.
    origin: Option<(u32, u32)>,
}

#[derive(Default)]
pub(super) struct Threads {
    pub has_locksets: bool,
    slots: Vec<Slot>,
    ids: IdPool,
    /// For each id, the threads that have had it and their first epochs.
    terms: Vec<Vec<(Timestamp, u32)>>,
    /// Oldest first.
    joined: VecDeque<u32>,
}

impl Threads {
    /// The thread, if it can simply take its next step.
    #[inline(always)]
    pub(super) fn ready(&mut self, thread: u32) -> Option<&mut Actor> {
        (self.find(thread)).filter(|actor| actor.pause.is_none() && !actor.is_retired)
    }

    #[inline(always)]
    pub(super) fn find(&mut self, thread: u32) -> Option<&mut Actor> {
        self.slots.get_mut(thread as usize)?.actor.as_deref_mut()
    }

    /// The thread whose event is being played.
    #[inline(always)]
    pub(super) fn actor(&mut self, thread: u32) -> &mut Actor {
        let actor = self.slots[thread as usize].actor.as_deref_mut();
        actor.expect("a thread is resumed before its event")
    }

    /// The threads that have started, and are not known to have ended.
    pub(super) fn live(&self) -> impl Iterator<Item = (u32, &Actor)> {
        let actors = (0..).zip(&self.slots);
        actors.filter_map(|(thread, slot)| {
            Some((thread, slot.actor.as_deref().filter(|it| !it.is_retired)?))
        })
    }

    pub(super) fn holds(&self, thread: u32) -> Option<&HeldLocks<LockSite>> {
        Some(&self.slots.get(thread as usize)?.actor.as_ref()?.holds)
    }

    pub(super) fn origin(&self, thread: u32) -> Option<(u32, u32)> {
        self.slots.get(thread as usize)?.origin
    }

    /// The thread that made `stamp`.
    pub(super) fn maker(&self, stamp: Epoch) -> u32 {
        let terms = self.terms.get(stamp.thread().index());
        let terms = terms.map_or(&[][..], Vec::as_slice);
        let later = terms.partition_point(|&(first, _)| first <= stamp.timestamp());
        terms[..later].last().map_or(Event::NOBODY, |term| term.1)
    }

    fn slot(&mut self, thread: u32) -> &mut Slot {
        let len = self.slots.len().max(thread as usize + 1);
        self.slots.resize_with(len, Slot::default);
        &mut self.slots[thread as usize]
    }

    /// An id for `thread`, which goes on from `clock`. With none left, that must first include all
    /// that the ended threads did, and so that is given too.
    fn take_id(
        &mut self,
        thread: u32,
        clock: &VectorClock,
        reports: &mut Reports,
    ) -> Result<(Epoch, VectorClock), String> {
        let fits = |start: &Epoch| start.thread().index() <= LIVE_THREADS;
        let mut invented = VectorClock::new();
        let start = self.ids.take(clock).filter(fits).or_else(|| {
            invented = self.ended();
            let start = self.ids.take(&invented).filter(fits)?;
            reports.warnings.insert(OUT_OF_IDS);
            Some(start)
        });
        let start = start.ok_or_else(|| {
            format!("the limit is {LIVE_THREADS} threads that have started and not been joined")
        })?;
        let index = start.thread().index();
        self.terms.resize(self.terms.len().max(index + 1), vec![]);
        self.terms[index].push((start.timestamp(), thread));
        Ok((start, invented))
    }

    /// All that the ended threads did and saw.
    fn ended(&self) -> VectorClock {
        let mut clocks = ThreadClocks::new(Epoch::ORIGIN);
        self.ids.join_all_retired(&mut clocks);
        clocks.clock().clone()
    }

    /// Gives a thread an id if it has none. All that is `known` is about to come before it.
    fn start(
        &mut self,
        thread: u32,
        known: &VectorClock,
        reports: &mut Reports,
    ) -> Result<(), String> {
        match self.find(thread) {
            Some(actor) if actor.is_retired => return self.reassign_tid(thread, reports),
            Some(_) => return Ok(()),
            None => {}
        }
        let (start, invented) = self.take_id(thread, known, reports)?;
        let mut clocks = ThreadClocks::new(start);
        clocks.join_clock(&invented);
        let actor = Actor {
            clocks,
            last_access: Epoch::ORIGIN,
            lock_list: None,
            lock_set: None,
            pause: None,
            is_retired: false,
            unlocked: self.has_locksets.then(|| ThreadClocks::new(start)),
            holds: HeldLocks::default(),
            lineage: Lineage {
                start,
                inherited: SyncClock::default(),
                clocks: None,
                party: None,
                known: KnownChains::default(),
                is_in_graph: false,
                has_forked: false,
                scope: None,
                next_scope: None,
            },
        };
        let slot = self.slot(thread);
        (slot.actor, slot.has_started) = (Some(Box::new(actor)), true);
        Ok(())
    }

    #[cold]
    fn reassign_tid(&mut self, thread: u32, reports: &mut Reports) -> Result<(), String> {
        let clock = self.actor(thread).clocks.clock().clone();
        let (start, invented) = self.take_id(thread, &clock, reports)?;
        let actor = self.actor(thread);
        actor.clocks.join_clock(&invented);
        actor
            .all_clocks()
            .for_each(|clocks| clocks.reassign_tid(start));
        actor.is_retired = false;
        Ok(())
    }

    /// Follows anything that may have raised the thread's epoch.
    #[inline]
    pub(super) fn rename_if_due(
        &mut self,
        thread: u32,
        reports: &mut Reports,
    ) -> Result<(), String> {
        match self.find(thread) {
            Some(actor) if actor.clocks.is_out_of_timestamps() => {
                self.reassign_tid(thread, reports)
            }
            _ => Ok(()),
        }
    }

    fn is_forgotten(&self, thread: u32) -> bool {
        (self.slots.get(thread as usize)).is_some_and(|it| it.has_started && it.actor.is_none())
    }

    fn come_after_ended(&mut self, thread: u32, reports: &mut Reports) {
        let ended = self.ended();
        let clocks = self.actor(thread).all_clocks();
        clocks.for_each(|clocks| clocks.join_clock(&ended));
        reports.warnings.insert(FORGOTTEN);
    }

    pub(super) fn outlive(&mut self, thread: u32) {
        if let Some(actor) = &mut self.slots[thread as usize].actor {
            (actor.all_clocks()).for_each(|clocks| self.ids.leave_only(clocks));
        }
    }

    fn join(&mut self, joiner: u32, thread: u32) {
        let Some(mut ended) = self.slot(thread).actor.take() else {
            return;
        };
        let own = self.actor(joiner).all_clocks();
        own.zip(ended.all_clocks())
            .for_each(|(own, it)| own.join(it));
        if !std::mem::replace(&mut ended.is_retired, true) {
            self.ids.retire(&ended.clocks, false);
            self.joined.push_back(thread);
        }
        self.slot(thread).actor = Some(ended);
        if self.joined.len() > JOINED_THREADS
            && let Some(oldest) = self.joined.pop_front()
        {
            self.slot(oldest).actor.take_if(|actor| actor.is_retired);
        }
    }
}

impl Replay {
    /// Readies a thread for its next event.
    #[cold]
    pub(super) fn resume(&mut self, thread: u32, names: &Names) -> Result<(), String> {
        let is_forgotten = self.threads.is_forgotten(thread);
        (self.threads).start(thread, &VectorClock::new(), &mut self.reports)?;
        if is_forgotten {
            self.threads.come_after_ended(thread, &mut self.reports);
        }
        match self.threads.actor(thread).pause.take().map(|it| *it) {
            Some(Pause::Sending(channel)) => Err(format!(
                "thread {} goes on before its send on the unbuffered channel {} is received",
                quoted(&*names.thread_title(thread)),
                names.shown(channel)
            )),
            Some(Pause::Waiting(holds)) => {
                self.end_wait(thread, holds, names);
                Ok(())
            }
            Some(Pause::Requesting(_)) | None => Ok(()),
        }
    }

    pub(super) fn fork(&mut self, event: &Event) -> Result<(), String> {
        let (threads, child) = (&mut self.threads, event.target as u32);
        let parent = threads.actor(event.thread);
        parent.lineage.has_forked = true;
        let (known, scope) = (
            parent.clocks.clock().clone(),
            parent.lineage.next_scope.take(),
        );
        threads.start(child, &known, &mut self.reports)?;
        threads.slot(child).origin = Some((event.thread, event.at));
        let mut released: [SyncClock; 3] = Default::default();
        for (clocks, into) in threads.actor(event.thread).all_clocks().zip(&mut released) {
            clocks.release(into);
        }
        let [ordered, lineage, unlocked] = released;
        let actor = threads.actor(child);
        for (clocks, from) in actor.orders().zip([ordered, unlocked]) {
            clocks.acquire(&from);
        }
        match actor.lineage.clocks.is_none()
            && actor.lineage.inherited.release_epoch() == Epoch::ORIGIN
        {
            true => actor.lineage.inherited = lineage,
            false => actor.lineage.clocks().acquire(&lineage),
        }
        actor.lineage.scope = scope;
        self.tell_scope(event.thread);
        self.tell_scope(child);
        Ok(())
    }

    pub(super) fn join(&mut self, event: &Event) {
        let ended = event.target as u32;
        if self.threads.is_forgotten(ended) {
            (self.threads).come_after_ended(event.thread, &mut self.reports);
        } else if ended != event.thread {
            self.threads.join(event.thread, ended);
        }
        self.tell_scope(event.thread);
    }

    /// An analysis with fewer edges may not have seen all that happens-before has, so it keeps the
    /// thread's id from being reused early. The lock-order graph can be told instead.
    pub(super) fn exit(&mut self, thread: u32) {
        let slot = self.threads.slot(thread);
        let Some(actor) = slot.actor.take_if(|actor| !actor.is_retired) else {
            return;
        };
        let lineage = &actor.lineage;
        let is_stray = lineage.is_in_graph && !lineage.has_forked && lineage.scope.is_none();
        if let Some(graph) = self.graph.as_mut().filter(|_| is_stray) {
            graph.mark_unjoined(lineage.epoch());
        }
        let is_analysed = lineage.is_in_graph && !is_stray || actor.unlocked.is_some();
        let is_idle = actor.last_access != actor.clocks.epoch() && !is_analysed;
        self.threads.ids.retire(&actor.clocks, is_idle);
    }

    pub(super) fn scope(&mut self, event: &Event) {
        let scope = self.objects.at(event.target).extras();
        let lineage = &mut self.threads.actor(event.thread).lineage;
        match event.op {
            Op::ScopeFork => lineage.next_scope = Some(event.target),
            _ => lineage.clocks().join_clock(&scope.scoped_threads),
        }
        self.tell_scope(event.thread);
    }

    /// A scoped thread ends with no event, so it keeps its scope up to date all along.
    fn tell_scope(&mut self, thread: u32) {
        let lineage = &mut self.threads.actor(thread).lineage;
        if let Some(scope) = lineage.scope.and_then(|it| self.objects.existing(it)) {
            (scope.extras().scoped_threads).join(lineage.clocks().clock());
        }
    }
}
