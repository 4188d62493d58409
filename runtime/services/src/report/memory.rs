//! Findings about memory: races, lockset violations, uses after free and double frees.
//!
//! A race in a loop comes here on every round, so it is recognised from its two stacks before
//! anything else is looked up.

use std::ops::Range;

use racewarden_detect::problem::{
    BlockInfo, CurrentAccess, Operation, Opponent, Opponents, Race, Violation,
};
use racewarden_detect::thread::{Thread, ThreadNumber};
use racewarden_detect::{registry, suppressed};
use racewarden_engine::{AccessKind, Cell, LockMode, WORD_BYTES};
use racewarden_report::raw::{Action, Problem, RawAccess, RawEvent};
use racewarden_store::history::{Access, Found, LoggedLock};
use racewarden_store::stacks::Site;

use super::builder::{
    Builder, hash, heap_block, own_event, report, report_once, thread_at, variable_at,
};
use super::clues::{self, Earlier};
use super::reporter::REPORTER;
use crate::rust_locks::frames::{self, Frame};

/// The access that ran into something, and the block that it is on.
pub(super) struct Current<'a> {
    pub thread: &'a Thread,
    pub access: CurrentAccess,
    pub block: Option<BlockInfo>,
}

fn action_of(kind: AccessKind) -> Action {
    match kind {
        AccessKind::Read => Action::Read,
        AccessKind::Write => Action::Write,
        AccessKind::AtomicRead => Action::AtomicRead,
        AccessKind::AtomicWrite => Action::AtomicWrite,
    }
}

fn raw_locks(locks: impl IntoIterator<Item = LoggedLock>) -> Vec<(u64, bool)> {
    locks
        .into_iter()
        .map(|lock| (lock.address as u64, lock.mode == LockMode::Shared))
        .collect()
}

/// As much as a cell of the word that holds `address` tells.
fn access_of_cell(cell: Cell, address: usize) -> Access {
    Access {
        address: address / WORD_BYTES * WORD_BYTES + cell.bytes().lowest(),
        size: cell.bytes().0.count_ones() as usize,
        kind: cell.kind(),
    }
}

fn raw_access(
    builder: &mut Builder,
    event: RawEvent,
    access: Access,
    locks: Option<Vec<(u64, bool)>>,
) -> RawAccess {
    builder.access(
        event,
        action_of(access.kind),
        access.address as u64,
        access.size as u64,
        locks,
    )
}

impl Current<'_> {
    fn hash(&self) -> u64 {
        hash(self.access.stack.iter().copied())
    }

    fn raw(&self, builder: &mut Builder) -> RawAccess {
        let CurrentAccess {
            target,
            stack,
            locks,
        } = &self.access;
        let action = match target.operation {
            Operation::Access(kind) => action_of(kind),
            Operation::Free => Action::Free,
        };
        let event = own_event(builder, self.thread.number(), stack);
        builder.access(
            event,
            action,
            target.address as u64,
            target.size as u64,
            Some(raw_locks(locks.iter().copied())),
        )
    }

    fn race_with(
        &self,
        builder: &mut Builder,
        address: usize,
        earlier: RawAccess,
        made: Earlier,
    ) -> Problem {
        let clues = clues::gather(builder, self.thread, made, address);
        builder.clues = clues.unwrap_or_default();
        Problem::DataRace {
            access: self.raw(builder),
            earlier,
            place: builder.place(address as u64),
        }
    }
}

pub(super) fn conflicts(current: &Current, mut opponents: Opponents) {
    let (stack, is_race) = (&current.access.stack, |it: &Opponent| {
        matches!(it, Opponent::Access(_))
    });
    if opponents.iter().any(is_race)
        && let Some(frame) =
            (REPORTER.lock().suppressed).dropping_frame(stack, stack.iter().copied())
    {
        suppressed::learn(stack[0], frame);
        opponents.retain(|it| !is_race(it));
    }
    opponents
        .into_iter()
        .for_each(|opponent| conflict(current, opponent));
}

fn conflict(current: &Current, opponent: Opponent) {
    match opponent {
        Opponent::Access(earlier) => races(current, &earlier),
        Opponent::Unguarded(address, earlier) => lockset_violation(current, address, &earlier),
        Opponent::Allocation(address, block) => report_once(
            [current.hash(), block.allocated.stack.0.into()],
            Some(block),
            |builder| {
                let earlier = builder.allocation(heap_block(block));
                let made = Earlier {
                    epoch: block.allocated.epoch,
                    kind: None,
                };
                current.race_with(builder, address, earlier, made)
            },
        ),
        Opponent::Free(block) => {
            report_once([current.hash(), freed_at(block)], Some(block), |builder| {
                Problem::UseAfterFree {
                    access: current.raw(builder),
                    block: builder.block(heap_block(block)),
                }
            })
        }
    }
}

fn freed_at(block: BlockInfo) -> u64 {
    block.freed.map_or(0, |event| event.stack.0.into())
}

pub(super) fn double_free(thread: ThreadNumber, stack: &[u64], block: BlockInfo) {
    report_once(
        [hash(stack.iter().copied()), freed_at(block)],
        Some(block),
        |builder| Problem::DoubleFree {
            free: own_event(builder, thread, stack),
            block: builder.block(heap_block(block)),
        },
    );
}

/// Ends the process, as the options do not let the allocation at `site` give null.
#[cold]
pub(crate) fn failed_allocation(thread: &Thread, site: Site, cause: &str) -> ! {
    report(&mut REPORTER.lock(), None, |builder| {
        Problem::ProgramFailure {
            cause: cause.into(),
            event: Some(builder.event(
                Some(thread.number()),
                thread.fast().calls().at(site).collect(),
            )),
            other_panics: Vec::new(),
        }
    });
    super::halt()
}

/// Reports each earlier access that the cell stands for, once for each global.
fn races(current: &Current, race: &Race) {
    let (mut reporter, stack) = (REPORTER.lock(), &current.access.stack);
    let (now, cell, mut next) = (current.hash(), race.earlier, 0);
    // This may take the lock of the threads, which comes before that of a history.
    let test = reporter.tests.current();
    let lease = registry::lease_at(cell.epoch());
    while let Some(address) = race.first_from(next) {
        let variable = current
            .block
            .is_none()
            .then(|| reporter.variable_at(address))
            .flatten();
        let Range { start, end } = variable.unwrap_or(0..usize::MAX);
        let key = |earlier: u64| [now, hash([earlier, start as u64])];
        next = end;
        let if_new = |found: Found<'_>| {
            next = end.min(found.access().address + found.access().size);
            let is_new = reporter
                .suppressed
                .dropping_frame(stack, found.stack())
                .is_none()
                && reporter.is_new_in(test, key(hash(found.stack())));
            is_new.then(|| {
                (
                    found.access(),
                    found.stack().collect(),
                    Some(raw_locks(found.locks())),
                )
            })
        };
        let found = lease.as_ref().and_then(|it| {
            it.history
                .find(cell.epoch().timestamp(), address, cell.kind(), if_new)
        });
        let (earlier, stack, locks) = match found {
            Some(Some(traced)) => traced,
            None if reporter.is_new_in(test, key(0)) => {
                (access_of_cell(cell, address), Vec::new(), None)
            }
            _ => continue,
        };
        report(&mut reporter, current.block, |builder| {
            let event = builder.event(lease.as_ref().map(|lease| lease.number), stack);
            let earlier = raw_access(builder, event, earlier, locks);
            let made = Earlier {
                epoch: cell.epoch(),
                kind: Some(cell.kind()),
            };
            current.race_with(builder, address, earlier, made)
        });
    }
}

fn lockset_violation(current: &Current, address: usize, earlier: &Violation) {
    let key = [
        current.hash(),
        hash([!u64::from(earlier.place.0), variable_at(address)]),
    ];
    let is_new = REPORTER.lock().is_new(key);
    // parking_lot's queues have locks of their own, which are not counted as held.
    let is_in_queue =
        |stack: &[u64]| (stack.iter()).any(|&pc| frames::at(pc as usize).contains(&Frame::Parker));
    if !is_new || is_in_queue(&current.access.stack) || is_in_queue(&earlier.place.frames()) {
        return;
    }
    report(&mut REPORTER.lock(), current.block, |builder| {
        let event = builder.event(thread_at(earlier.cell.epoch()), earlier.place.frames());
        let locks = raw_locks(earlier.locks.holds().iter().map(LoggedLock::from));
        Problem::LocksetViolation {
            access: current.raw(builder),
            earlier: raw_access(
                builder,
                event,
                access_of_cell(earlier.cell, address),
                Some(locks),
            ),
            place: builder.place(address as u64),
        }
    });
}
