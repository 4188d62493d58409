//! Plays a trace's events on the engine, as the runtime does with a program's.
//!
//! The engine has the rules. This keeps what they work on, in stores that need no shadow memory:
//! `threads`, `memory` and the `heap`, and the `objects` that threads synchronise through.

mod facts;
mod heap;
mod locks;
mod memory;
mod objects;
mod pages;
mod reports;
mod store;
mod sync;
mod threads;

use racewarden_engine::Order;
use racewarden_engine::lock_order::{Cycles, LockOrder};
use racewarden_recording::{Event, Flags, Op};
use racewarden_report::Kind;

use crate::names::Names;
use heap::Heap;
use locks::{LockLists, LockSite};
use memory::{AHEAD, Memory};
use objects::Objects;
use reports::Reports;
use threads::Threads;

/// The analyses besides happens-before.
#[derive(Clone, Copy)]
pub(crate) struct Analyses {
    pub lockset: bool,
    pub lock_order: Option<Cycles>,
}

impl Default for Analyses {
    fn default() -> Self {
        Self {
            lockset: false,
            lock_order: Some(Cycles::Feasible),
        }
    }
}

#[derive(Default)]
pub(crate) struct Replay {
    threads: Threads,
    memory: Memory,
    heap: Heap,
    objects: Objects,
    lock_lists: LockLists,
    graph: Option<LockOrder<LockSite>>,
    pub reports: Reports,
}

impl Replay {
    pub(crate) fn new(analyses: Analyses) -> Self {
        let mut replay = Self::default();
        replay.choose(analyses);
        replay
    }

    /// Comes before the first event.
    pub(crate) fn choose(&mut self, analyses: Analyses) {
        self.threads.has_locksets = analyses.lockset;
        self.graph = analyses.lock_order.map(LockOrder::new);
    }

    /// Stops at an event that cannot have happened, and gives its index.
    pub(crate) fn play(&mut self, events: &[Event], names: &Names) -> Result<(), (usize, String)> {
        self.memory.skips_racy =
            self.reports.unwanted.contains(&Kind::DataRace) && !self.threads.has_locksets;
        (0..AHEAD).for_each(|index| self.memory.fetch(events.get(index)));
        let mut played = 0;
        while played < events.len() {
            let quiet = self.play_quiet_accesses(&events[played..]);
            if quiet == 0 {
                self.memory.fetch(events.get(played + AHEAD));
                (self.step(&events[played], names)).map_err(|cause| (played, cause))?;
            }
            played += quiet.max(1);
        }
        Ok(())
    }

    #[inline(never)]
    fn step(&mut self, event: &Event, names: &Names) -> Result<(), String> {
        // These may come after their thread's end, and a mark before its start.
        let is_own_step = event.thread != Event::NOBODY
            && !matches!(event.op, Op::Mark | Op::Exit | Op::Descriptor);
        if is_own_step && self.threads.ready(event.thread).is_none() {
            self.resume(event.thread, names)?;
        }
        match event.op {
            Op::Read | Op::Write => self.access(event, memory::kind_of(event), names),
            Op::Load | Op::Store | Op::Rmw => self.atomic(event, names),
            Op::Acquire => self.acquire(event),
            Op::Release => self.release(event, event.flags.has(Flags::REPLACES)),
            Op::Fence => self.fence(event.thread, event.order),
            Op::Lock | Op::TryLock | Op::ReadLock => self.lock(event, names),
            Op::Unlock | Op::ReadUnlock => self.unlock(event),
            Op::Request => self.request(event),
            Op::Wait => self.wait(event),
            Op::Notify => self.make_monitor(event.thread, event.target),
            Op::Convert | Op::Disown => self.change_hold(event),
            Op::Fork => self.fork(event)?,
            Op::Join => self.join(event),
            Op::Exit => self.exit(event.thread),
            Op::Outlive => self.threads.outlive(event.thread),
            Op::ScopeFork | Op::ScopeJoin => self.scope(event),
            Op::Channel | Op::Send | Op::Recv | Op::Close => self.channel(event, names)?,
            Op::Arrive => self.arrive(event),
            Op::Reset => self.end_objects(event.target..event.target + 1, names),
            Op::Allocate => self.allocate(event, names),
            Op::Free => self.free(event, names),
            Op::Unmap | Op::Forget => self.unmap(event, names),
            Op::OwnStack => self.heap.add_stack(event),
            Op::Benign => self.memory.excuse(event.target..event.target + event.size),
            Op::Descriptor => self.heap.add_descriptor(event),
            Op::Mark => {}
        }
        if is_own_step {
            self.threads
                .rename_if_due(event.thread, &mut self.reports)?;
        }
        Ok(())
    }

    fn fence(&mut self, thread: u32, order: Order) {
        let actor = self.threads.actor(thread);
        actor.clocks.fence(order);
        if let Some(clocks) = &mut actor.unlocked {
            clocks.fence(order);
        }
    }

    /// Comes after the last event. `is_at_end` says that no event was left unread.
    pub(crate) fn finish(&mut self, names: &Names, is_at_end: bool) {
        if is_at_end {
            self.judge_requests(names);
        }
        self.search_lock_order(names);
    }

    /// How many variables have had a data race.
    pub(crate) fn racy_variables(&self) -> u64 {
        self.memory.racy_variables
    }
}
