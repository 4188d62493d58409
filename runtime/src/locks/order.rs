//! Feeds the engine's lock-order graph. A thread asks it only about chains of locks that are new to
//! that thread.

use std::sync::Arc;

use racewarden_engine::lock_order::{Found, KnownChains, LockOrder, Party, Precedence};
use racewarden_engine::{LockId, Stamp, ThreadClocks};

use super::{Held, LockSite};
use crate::record::Op;
use crate::shadow::Object;
use crate::sys::lock::Mutex;
use crate::thread::Thread;
use crate::{options, report};

pub(crate) static GRAPH: Mutex<Option<LockOrder<LockSite>>> = Mutex::new(None);

/// A thread's place among thread starts and joins, and what it has told the graph.
pub(crate) struct Lineage {
    clocks: ThreadClocks,
    /// A copy of `clocks` that the graph shares, if there is a current one.
    party: Option<Party>,
    known: KnownChains,
    /// The count of the Rust scope that the thread belongs to, and of the one that its next will.
    scope: Option<usize>,
    next_scope: Option<usize>,
    /// Whether a lock that the thread holds may be in the graph.
    has_told_graph: bool,
    has_ever_told_graph: bool,
    has_spawned: bool,
}

impl Lineage {
    pub(super) fn new(start: Stamp) -> Self {
        Self::from_clocks(ThreadClocks::new(start))
    }

    fn from_clocks(clocks: ThreadClocks) -> Self {
        Self {
            clocks,
            party: None,
            known: KnownChains::default(),
            scope: None,
            next_scope: None,
            has_told_graph: false,
            has_ever_told_graph: false,
            has_spawned: false,
        }
    }

    pub(super) fn change<R>(&mut self, change: impl FnOnce(&mut ThreadClocks) -> R) -> R {
        self.party = None;
        let result = change(&mut self.clocks);
        self.tell_scope();
        result
    }

    /// A scoped thread may end without a step of its own on the count, so it keeps the count's
    /// object up to date all along.
    fn tell_scope(&self) {
        if let Some(mut count) = self.scope.and_then(Object::existing) {
            count.analyses().scoped_threads.include(self.clocks.clock());
        }
    }

    pub(super) fn spawn(&mut self, start: Stamp) -> Self {
        let mut child = Self::from_clocks(self.change(|clocks| clocks.spawn(start)));
        self.has_spawned = true;
        child.scope = self.next_scope.take();
        child.tell_scope();
        child
    }

    pub(super) fn join(&mut self, ended: &Self) {
        self.change(|clocks| clocks.join(&ended.clocks));
    }

    #[inline(always)]
    pub(super) fn has_told_graph(&self) -> bool {
        self.has_told_graph
    }

    #[inline(always)]
    pub(super) fn holds_nothing(&mut self) {
        self.has_told_graph = false;
    }

    pub(super) fn is_in_graph(&self) -> bool {
        self.has_ever_told_graph
    }

    /// The thread's one point in the graph, if no other thread can come after it but by a join.
    pub(super) fn as_stray(&self) -> Option<Stamp> {
        let is_alone = !self.has_spawned && self.scope.is_none();
        (self.has_ever_told_graph && is_alone).then(|| self.clocks.stamp())
    }
}

impl Thread {
    /// All that the thread holds comes before `wanted`.
    #[inline(always)]
    pub(super) fn order_before(&mut self, wanted: Held, precedence: Precedence) {
        let lineage = &mut self.locks.lineage;
        if lineage.known.is_news(
            lineage.clocks.stamp(),
            self.log.holds(),
            &wanted,
            precedence,
        ) {
            self.tell_graph(wanted, precedence);
        }
    }

    /// The next thread that this one creates belongs to the scope whose count is at `address`.
    #[cold]
    pub(super) fn spawns_in_scope(&mut self, address: usize) {
        Object::lock(address, &mut self.shadow).analyses();
        self.record_op(Op::ScopeFork, address);
        self.locks.lineage.next_scope = Some(address);
    }

    /// The thread waits for the end of that scope, and takes no lock until then.
    #[cold]
    pub(super) fn join_scoped_threads(&mut self, address: usize) {
        let threads =
            Object::existing(address).map(|mut count| count.analyses().scoped_threads.clone());
        if let Some(threads) = threads {
            self.record_op(Op::ScopeJoin, address);
            self.locks.lineage.change(|clocks| clocks.learn(&threads));
        }
    }

    #[cold]
    fn tell_graph(&mut self, wanted: Held, precedence: Precedence) {
        let Some(cycles) = options::get().lock_order else {
            return;
        };
        let Lineage {
            clocks,
            party,
            has_told_graph,
            has_ever_told_graph,
            ..
        } = &mut self.locks.lineage;
        (*has_told_graph, *has_ever_told_graph) = (true, true);
        let party = party.get_or_insert_with(|| Party {
            stamp: clocks.stamp(),
            clock: Arc::new(clocks.clock().clone()),
        });
        let mut graph = GRAPH.lock();
        let found = graph.get_or_insert_with(|| LockOrder::new(cycles)).waited(
            party,
            self.log.holds_mut(),
            wanted,
            precedence,
        );
        drop(graph);
        announce(Some(found));
    }
}

pub(super) fn end(lock: LockId) {
    let found = GRAPH.lock().as_mut().map(|graph| graph.end(lock));
    announce(found);
}

/// See [`LockOrder::disown`].
pub(crate) fn disown(strays: &[Stamp]) {
    for &stray in strays {
        if let Some(graph) = GRAPH.lock().as_mut() {
            graph.disown(stray);
        }
    }
}

/// Reports what the graph has put off.
pub(crate) fn finish() {
    let found = GRAPH.lock().as_mut().map(LockOrder::finish);
    announce(found);
}

fn announce(found: Option<Found<LockSite>>) {
    let Some(found) = found else { return };
    found
        .cycles
        .iter()
        .for_each(|cycle| report::inversion(cycle));
    if found.cut_short {
        report::warn_later(report::Warning::LockOrderCutShort);
        report::give_warnings();
    }
}
