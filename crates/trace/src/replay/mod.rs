//! Plays a trace's events on the engine, as the runtime does with a program's.
//!
//! The engine has the rules. The replay keeps what they work on, in stores that need no shadow
//! memory, and has one function for each kind of event.

// A module imports only those listed before it.

// What is known of the traced process.
mod pages;
mod store;
mod lock_lists;
mod threads;
mod objects;
mod heap;
mod memory;
mod steps;
mod process;

// From what the replay runs into to raw findings.
mod builder;
mod reports;

// The events.
mod locks;
mod access;
mod allocation;
mod sync;
mod life;

use std::collections::BTreeSet;

use racewarden_engine::causes::Operation;
use racewarden_engine::lock_order::{Cycles, LockOrder};
use racewarden_recording::{Event, Flags, Op};
use racewarden_report::Kind;

use crate::names::Names;
use memory::{AHEAD, kind_of};
use process::Process;
use reports::Reports;

// The engine takes a trace's 64-bit addresses as `usize`.
const _: () = assert!(usize::BITS == u64::BITS);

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
    process: Process,
    pub reports: Reports,
}

impl Replay {
    pub(crate) fn new(analyses: Analyses) -> Self {
        let mut replay = Self::default();
        replay.choose(analyses);
        replay
    }

    /// Sets the analyses. Comes before the first event.
    pub(crate) fn choose(&mut self, analyses: Analyses) {
        self.process.threads.has_lockset = analyses.lockset;
        self.process.graph = analyses.lock_order.map(LockOrder::new);
    }

    /// Stops at an event that cannot have happened, and gives its index.
    pub(crate) fn play(&mut self, events: &[Event], names: &Names) -> Result<(), (usize, String)> {
        self.process.memory.skips_racy =
            self.reports.unwanted.contains(&Kind::DataRace) && !self.process.threads.has_lockset;
        (0..AHEAD).for_each(|index| self.process.memory.fetch(events.get(index)));
        let mut played = 0;
        while played < events.len() {
            let fast = access::play_fast(&mut self.process, &events[played..]);
            if fast == 0 {
                self.process.memory.fetch(events.get(played + AHEAD));
                (self.step(&events[played], names)).map_err(|cause| (played, cause))?;
            }
            played += fast.max(1);
        }
        Ok(())
    }

    #[inline(never)]
    fn step(&mut self, event: &Event, names: &Names) -> Result<(), String> {
        let Self { process, reports } = self;
        // These may come after their thread's end, and a mark before its start.
        let is_own_step = event.thread != Event::NOBODY
            && !matches!(event.op, Op::Mark | Op::Exit | Op::Descriptor);
        if is_own_step && process.threads.ready(event.thread).is_none() {
            life::resume(process, reports, event.thread, names)?;
        }
        let operation = match event.op {
            // A trace with no atomics does not pay for its locks.
            _ if process.steps.is_empty()
                && event.operation() == Operation::NONE
                && names.is_variable(event.target) =>
            {
                Operation::NONE
            }
            Op::Lock | Op::TryLock | Op::ReadLock => Operation::LOCK,
            Op::Unlock | Op::ReadUnlock => Operation::UNLOCK,
            _ => event.operation(),
        };
        if operation != Operation::NONE {
            let epoch = process.threads.get(event.thread).state.epoch();
            process.steps.note(event, operation, epoch);
        }
        match event.op {
            Op::Read | Op::Write => access::play(process, reports, event, kind_of(event), names),
            Op::Load | Op::Store | Op::Rmw => sync::atomic(process, reports, event, names),
            Op::Acquire => sync::acquire(process, event),
            Op::Release => sync::release(process, event, event.flags.has(Flags::REPLACES)),
            Op::Fence => _ = process.threads.get(event.thread).state.fence(event.order),
            Op::Lock | Op::TryLock | Op::ReadLock => locks::lock(process, reports, event, names),
            Op::Unlock | Op::ReadUnlock => locks::unlock(process, event),
            Op::Request => locks::request(process, event),
            Op::Wait => locks::wait(process, event),
            Op::Notify => locks::make_monitor(process, event),
            Op::Convert => locks::convert(process, event),
            Op::Disown => _ = locks::revoke(process, event.thread, event.target),
            Op::Fork => life::fork(process, event)?,
            Op::Join => life::join(process, event),
            Op::Exit => life::exit(process, event.thread),
            Op::Outlive => life::outlive_all(process, event.thread),
            Op::ScopeFork | Op::ScopeJoin => life::scope(process, event),
            Op::Channel | Op::Send | Op::Recv | Op::Close => sync::channel(process, event, names)?,
            Op::Arrive => sync::arrive(process, event),
            Op::Reset => locks::end_in(process, reports, event.target..event.target + 1, names),
            Op::Allocate => allocation::allocate(process, reports, event, names),
            Op::Free => allocation::free(process, reports, event, names),
            Op::Unmap | Op::Forget => allocation::unmap(process, reports, event, names),
            Op::OwnStack => process.heap.add_stack(event),
            Op::Benign => process.memory.declare_benign(event, &process.heap),
            Op::Descriptor => process.heap.add_descriptor(event),
            Op::Mark => {}
        }
        // One that releases ends the epoch by itself.
        if operation.writes() && !operation.releases() {
            process.threads.get(event.thread).state.start_epoch();
        }
        if is_own_step {
            process.threads.reassign_tid_if_due(event.thread)?;
        }
        Ok(())
    }

    /// Comes after the last event. `is_at_end` says that no event was left unread.
    pub(crate) fn finish(&mut self, names: &Names, is_at_end: bool) {
        if is_at_end {
            locks::judge_requests(&mut self.process, &mut self.reports, names);
        }
        self.search_lock_order(names);
    }

    /// Reports the cycles that the lock-order graph has put off.
    pub(crate) fn search_lock_order(&mut self, names: &Names) {
        locks::search_lock_order(&mut self.process, &mut self.reports, names);
    }

    /// The warnings since the last call.
    pub(crate) fn take_warnings(&mut self) -> BTreeSet<&'static str> {
        let mut warnings = std::mem::take(&mut self.reports.warnings);
        warnings.append(&mut self.process.threads.warnings);
        warnings
    }

    /// How many variables have had a data race.
    pub(crate) fn racy_variables(&self) -> u64 {
        self.process.memory.racy_variables
    }
}
