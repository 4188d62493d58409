//! Who holds which lock, and what follows for lock order and deadlock.
//!
//! No use of a lock is a fault here. A Java trace leaves out its waits, so it shows a lock taken that
//! another thread holds, and Go lets one thread unlock for another.

use std::num::NonZeroU32;

use indexmap::IndexSet;
use racewarden_engine::lock_order::Precedence;
use racewarden_engine::wait_for::{Need, WaitFor, Waiter};
use racewarden_engine::{HeldLock, HeldLocks, LoadOrder, LockMode, StoreOrder, SyncClock};
use racewarden_recording::{Event, Flags, Op};
use rustc_hash::FxBuildHasher;

use super::Replay;
use super::threads::Pause;
use crate::names::Names;

/// Where a lock lies, and where it was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LockSite {
    pub address: u64,
    pub at: u32,
}

pub(super) type Held = HeldLock<LockSite>;

/// One more than the index of a list's last node. With no 0 among its values, a word's past needs no
/// room for a tag.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct LockList(NonZeroU32);

impl LockList {
    pub(super) const UNKNOWN: Self = Self(NonZeroU32::MAX);
    const EMPTY: Self = Self(NonZeroU32::new(u32::MAX - 1).unwrap());

    fn ending_at(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }
}

impl Default for LockList {
    fn default() -> Self {
        Self::UNKNOWN
    }
}

/// The lists of locks that accesses were made under, as a tree. They only serve reports, so past the
/// limits a list is simply unknown.
#[derive(Default)]
pub(super) struct LockLists(IndexSet<(LockList, u64, LockMode), FxBuildHasher>);

impl LockLists {
    const MOST_NODES: usize = 1 << 18;
    const LONGEST: usize = 64;

    #[inline(never)]
    pub(super) fn intern(&mut self, holds: &HeldLocks<LockSite>) -> LockList {
        if holds.len() > Self::LONGEST {
            return LockList::UNKNOWN;
        }
        let mut list = LockList::EMPTY;
        for hold in holds.iter() {
            let node = (list, hold.site.address, hold.mode);
            list = LockList::ending_at(match self.0.get_index_of(&node) {
                Some(index) => index,
                None if self.0.len() < Self::MOST_NODES => self.0.insert_full(node).0,
                None => return LockList::UNKNOWN,
            });
        }
        list
    }

    /// The locks in the order taken.
    pub(super) fn get(&self, list: LockList) -> Option<Vec<(u64, LockMode)>> {
        let node = |list: LockList| self.0.get_index(list.0.get() as usize - 1);
        let nodes = std::iter::successors(node(list), |child| node(child.0));
        let mut locks: Vec<_> = nodes.map(|node| (node.1, node.2)).collect();
        locks.reverse();
        (list != LockList::UNKNOWN).then_some(locks)
    }
}

fn index_of(holds: &HeldLocks<LockSite>, address: u64) -> Option<usize> {
    holds.position(|hold| hold.site.address == address)
}

impl Replay {
    #[inline(always)]
    fn hold_for(&mut self, event: &Event) -> Held {
        HeldLock {
            lock: self.objects.at(event.target).id,
            mode: event.mode(),
            site: LockSite {
                address: event.target,
                at: event.at,
            },
        }
    }

    #[inline(never)]
    pub(super) fn lock(&mut self, event: &Event, names: &Names) {
        let hold = self.hold_for(event);
        self.take(
            event.thread,
            hold,
            event.op != Op::TryLock,
            event.flags,
            names,
        );
    }

    #[inline(always)]
    fn take(&mut self, thread: u32, hold: Held, waits: bool, flags: Flags, names: &Names) {
        let (object, actor) = (
            self.objects.at(hold.site.address),
            self.threads.actor(thread),
        );
        let orders = !flags.has(Flags::UNORDERED);
        // Only the outermost of a thread's acquisitions counts.
        let is_recursive =
            orders && object.holds > 0 && actor.holds.position(|it| it.excludes(&hold)).is_some();
        if orders && !is_recursive {
            object.lock.lock(&mut actor.clocks, hold.mode);
        }
        if let Some(clocks) = &mut actor.unlocked
            && object.extras().is_monitor
        {
            object.extras().unlocked.load(clocks, LoadOrder::Acquire);
        }
        (object.holds, object.taker) = (object.holds.saturating_add(1), thread);
        if waits && !is_recursive {
            let precedence = match flags.has(Flags::WRITERS_FIRST) {
                true => Precedence::Writers,
                false => Precedence::Readers,
            };
            self.order_before(thread, hold, precedence, names);
        }
        self.threads.actor(thread).holds_mut().push(hold);
    }

    /// All that the thread holds comes before `wanted`.
    #[inline(always)]
    fn order_before(&mut self, thread: u32, wanted: Held, precedence: Precedence, names: &Names) {
        let actor = self.threads.actor(thread);
        let (lineage, holds) = (&mut actor.lineage, &mut actor.holds);
        if let Some(graph) = &mut self.graph
            && (lineage.known).insert(lineage.epoch(), holds, &wanted, precedence)
        {
            lineage.is_in_graph = true;
            let found = graph.add_wait(lineage.party(), holds, wanted, precedence);
            self.report_cycles(found, names);
        }
    }

    #[inline(never)]
    pub(super) fn unlock(&mut self, event: &Event) {
        let (thread, address) = (event.thread, event.target);
        let hold = self.drop_hold(thread, address).or_else(|| {
            let taker = self.objects.existing(address)?.taker;
            self.drop_hold(taker, address)
        });
        let mode = hold.map_or(event.mode(), |hold| hold.mode);
        self.pass_on(thread, address, mode, !event.flags.has(Flags::UNORDERED));
    }

    #[inline(always)]
    fn drop_hold(&mut self, thread: u32, address: u64) -> Option<Held> {
        let actor = self.threads.find(thread)?;
        let index = index_of(&actor.holds, address)?;
        let hold = actor.holds_mut().remove(index)?;
        if let Some(object) = self
            .objects
            .existing(address)
            .filter(|it| it.id == hold.lock)
        {
            object.holds = object.holds.saturating_sub(1);
        }
        Some(hold)
    }

    /// Gives what the thread did to the lock's next holder, if it `orders` anything.
    #[inline(always)]
    fn pass_on(&mut self, thread: u32, address: u64, mode: LockMode, orders: bool) {
        let (object, actor) = (self.objects.at(address), self.threads.actor(thread));
        let is_inner = mode == LockMode::Exclusive
            && object.holds > 0
            && (actor.holds.position(|hold| hold.lock == object.id)).is_some();
        match (orders, is_inner) {
            (true, false) => object.lock.unlock(&mut actor.clocks, mode),
            // The runtime starts a new epoch here too.
            (true, true) => actor.clocks.release(&mut SyncClock::default()),
            (false, _) => {}
        }
        // The first signal may come after this, so it does not ask whether the lock is a monitor.
        if let Some(clocks) = &mut actor.unlocked {
            object.extras().unlocked.modify(clocks, StoreOrder::Release);
        }
    }

    pub(super) fn change_hold(&mut self, event: &Event) {
        let actor = self.threads.actor(event.thread);
        if event.op == Op::Disown {
            self.drop_hold(event.thread, event.target);
        } else if let Some(index) = index_of(&actor.holds, event.target)
            && let Some(hold) = actor.holds_mut().remove(index)
        {
            let mode = event.mode();
            actor.holds_mut().push(Held { mode, ..hold });
        }
    }

    pub(super) fn make_monitor(&mut self, thread: u32, address: u64) {
        if let Some(clocks) = &mut self.threads.actor(thread).unlocked
            && let Some(lock) = self.objects.existing(address).map(|it| it.extras())
            && !std::mem::replace(&mut lock.is_monitor, true)
        {
            // The thread took the lock before it was known to order anything.
            lock.unlocked.load(clocks, LoadOrder::Acquire);
        }
    }

    /// Java's wait gives up the lock however often the thread has taken it.
    pub(super) fn wait(&mut self, event: &Event) {
        let (thread, address) = (event.thread, event.target);
        self.make_monitor(thread, address);
        let holds: Vec<_> = std::iter::from_fn(|| self.drop_hold(thread, address)).collect();
        if !holds.is_empty() {
            self.pass_on(thread, address, LockMode::Exclusive, true);
            self.threads.actor(thread).pause = Some(Box::new(Pause::Waiting(holds)));
        }
    }

    pub(super) fn end_wait(&mut self, thread: u32, holds: Vec<Held>, names: &Names) {
        for hold in holds.into_iter().rev() {
            let lock = self.objects.at(hold.site.address).id;
            self.take(thread, Held { lock, ..hold }, true, Flags::NONE, names);
        }
    }

    pub(super) fn request(&mut self, event: &Event) {
        let wanted = self.hold_for(event);
        let is_held = self.objects.at(event.target).holds > 0;
        let actor = self.threads.actor(event.thread);
        if !is_held || index_of(&actor.holds, event.target).is_none() {
            actor.pause = Some(Box::new(Pause::Requesting(wanted)));
        }
    }

    /// A request that the trace never grants counts for lock order, and a cycle of them is a
    /// deadlock.
    pub(super) fn judge_requests(&mut self, names: &Names) {
        let requests = self.threads.live().filter_map(|(thread, actor)| {
            let Pause::Requesting(wanted) = **actor.pause.as_ref()? else {
                return None;
            };
            let holds = actor.holds.iter().map(|hold| (hold.lock.0, hold.mode));
            let waiter = Waiter {
                thread: thread.into(),
                needs: Need::Lock(wanted.lock.0, wanted.mode),
                holds: holds.collect(),
            };
            Some(((thread, wanted), waiter))
        });
        // Unlike their numbers, the threads' ids do not depend on the trace's format.
        let mut requests: Vec<_> = requests.collect();
        requests
            .sort_by_key(|((thread, _), _)| self.threads.actor(*thread).clocks.epoch().thread());
        let (requests, waiters): (Vec<_>, Vec<_>) = requests.into_iter().unzip();
        for &(thread, wanted) in &requests {
            self.order_before(thread, wanted, Precedence::Readers, names);
        }
        self.search_lock_order(names);
        let graph = WaitFor::new(&waiters);
        if let Some(members) = graph.cycle() {
            self.report_deadlock(&requests, &members, &graph, names);
        }
    }

    /// Reports the cycles that the graph has put off.
    pub(crate) fn search_lock_order(&mut self, names: &Names) {
        if let Some(found) = self.graph.as_mut().map(|graph| graph.finish()) {
            self.report_cycles(found, names);
        }
    }
}
