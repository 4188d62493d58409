//! Searches the histories for what may explain a race. Nothing here runs until a race is reported.

use std::sync::atomic::{AtomicU32, Ordering};

use racewarden_detect::registry::{self, TidLease};
use racewarden_detect::thread::Thread;
use racewarden_engine::causes::{Operation, Race, Step};
use racewarden_engine::time::Epoch;
use racewarden_engine::{AccessKind, LockMode, ThreadId};
use racewarden_report::raw::{Clues, RawEvent, RawGuard};
use racewarden_store::history::{Origin, Recalled, Stretch};
use racewarden_sys::os;

use super::builder::Builder;

/// How many threads besides the racing two are searched, and for how many of a process's races.
const OTHER_THREADS: usize = 16;
const FULL_SEARCHES: u32 = 200;
/// How many of a thread's last accesses to the byte are asked for their locks.
const GUARDED_ACCESSES: usize = 16;

/// The earlier side of a race. An allocation has no `kind`, since it is not logged.
#[derive(Clone, Copy)]
pub(super) struct Earlier {
    pub epoch: Epoch,
    pub kind: Option<AccessKind>,
}

/// What one thread has done lately.
struct Past {
    id: ThreadId,
    lease: TidLease,
    recalled: Vec<Recalled>,
}

impl Past {
    fn of(id: ThreadId, lease: TidLease, stretch: Stretch, address: usize) -> Self {
        let recalled = lease.history.recall(stretch, address);
        Self {
            id,
            lease,
            recalled,
        }
    }

    /// The position of the `earlier` access. If that is an atomic operation, it may release itself.
    fn position_of(&self, earlier: Earlier, address: usize) -> Option<usize> {
        let timestamp = earlier.epoch.timestamp();
        let Some(kind) = earlier.kind else {
            return Some(self.recalled.partition_point(|it| it.timestamp < timestamp));
        };
        let is_it = |it: &Recalled| {
            let mut accesses = it.origin.iter().map(|origin| origin.found().access());
            it.timestamp == timestamp
                && accesses.any(|it| it.kind == kind && address.wrapping_sub(it.address) < it.size)
        };
        self.recalled.iter().position(is_it)
    }

    fn steps(&self, from: usize) -> Vec<Step<Option<&Origin>>> {
        let steps = self.recalled[from..]
            .iter()
            .filter(|it| it.operation != Operation::NONE);
        steps
            .map(|it| Step {
                operation: it.operation,
                address: it.address,
                epoch: Epoch::new(self.id, it.timestamp),
                rank: 0,
                place: it.origin.as_ref(),
            })
            .collect()
    }

    fn event(&self, origin: Option<&Origin>) -> RawEvent {
        RawEvent {
            thread: Some(self.lease.number),
            stack: origin.map_or_else(Vec::new, |it| it.found().stack().collect()),
        }
    }

    /// Its last access to the byte under a lock, with the innermost of its locks.
    fn guard(&self, builder: &mut Builder) -> Option<RawGuard> {
        let accesses = self
            .recalled
            .iter()
            .rev()
            .filter(|it| it.operation == Operation::NONE);
        let mut origins = accesses
            .filter_map(|it| it.origin.as_ref())
            .take(GUARDED_ACCESSES);
        let (origin, lock) = origins.find_map(|it| Some((it, *it.found().locks().last()?)))?;
        Some(RawGuard {
            lock: builder.lock(lock.address as u64, lock.mode == LockMode::Shared),
            access: self.event(Some(origin)),
        })
    }
}

/// What may explain the race of the `thread`'s last access with an `earlier` one, on the byte at `address`.
pub(super) fn gather(
    builder: &mut Builder,
    thread: &Thread,
    earlier: Earlier,
    address: usize,
) -> Option<Clues> {
    static SEARCHES: AtomicU32 = AtomicU32::new(0);
    let past = |epoch: Epoch, stretch| {
        Some(Past::of(
            epoch.thread(),
            registry::lease_at(epoch)?,
            stretch,
            address,
        ))
    };
    let mut pasts = vec![
        past(earlier.epoch, Stretch::From(earlier.epoch.timestamp()))?,
        past(thread.state().epoch(), Stretch::Latest)?,
    ];
    if SEARCHES.fetch_add(1, Ordering::Relaxed) < FULL_SEARCHES {
        for (id, lease) in registry::newest_leases(OTHER_THREADS + 2) {
            if pasts.iter().all(|it| it.lease.number != lease.number) {
                pasts.push(Past::of(id, lease, Stretch::Last, address));
            }
        }
    }
    let first = pasts[0]
        .position_of(earlier, address)
        .unwrap_or(pasts[0].recalled.len());
    let starts = std::iter::once(first).chain(std::iter::repeat(0));
    let threads: Vec<_> = (pasts.iter().zip(starts))
        .map(|(past, from)| past.steps(from))
        .collect();
    let has_changed = |load: &Step<Option<&Origin>>| {
        let now = || os::peek(load.address, load.place?.found().access().size);
        let loaded = thread.recent().value_loaded(load.address);
        loaded.is_some_and(|loaded| now().is_some_and(|now| now != loaded))
    };
    let race = Race {
        threads: &threads,
        clocks: thread.state().clocks(),
        has_changed: &has_changed,
    };
    Some(Clues {
        guard: pasts.iter().find_map(|past| past.guard(builder)),
        ..Clues::of(&race, |thread, step| pasts[thread].event(step.place))
    })
}
