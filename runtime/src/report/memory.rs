//! Findings about memory: races, uses after free and double frees.
//!
//! A race in a loop comes here on every round, so it is recognised from its two stacks before
//! anything else is looked up.

use racewarden_engine::Cell;
use racewarden_report::raw::{Action, Problem, RawEvent};

use super::REPORTER;
use super::facts::{hash, report, report_once};
use crate::heap::Block;
use crate::history::{Access, Found};
use crate::shadow::{Conflict, Earlier};
use crate::stacks::Site;
use crate::thread::{REGISTRY, Thread};

/// Deals with the conflicts that `thread` holds, which `access` ran into.
#[cold]
#[inline(never)]
pub(crate) fn conflicts(thread: &mut Thread, site: Site, access: Access) {
    let mut conflicts = std::mem::take(&mut thread.shadow.conflicts.0);
    for Conflict { address, with } in conflicts.drain(..) {
        match with {
            Earlier::Access(_) if crate::descriptors::is_outdated(address) => {}
            Earlier::Access(cell) => race(thread, site, access, address, cell),
            Earlier::Allocation => race_with_allocation(thread, site, access, address),
            Earlier::Free => use_after_free(thread, site, access, address),
            Earlier::Lock { facts, is_freed } => {
                thread.lock_ended(address, facts, is_freed.then_some(site))
            }
        }
    }
    thread.shadow.conflicts.0 = conflicts;
}

fn freed_at(block: Block) -> u64 {
    block.freed().map_or(0, |deed| deed.stack.0.into())
}

#[cold]
#[inline(never)]
pub(crate) fn double_free(thread: &Thread, site: Site, block: Block) {
    report_once([hash(thread.calls.at(site)), freed_at(block)], |facts| {
        Problem::DoubleFree {
            free: facts.event_now(thread, site),
            block: facts.block(block),
        }
    });
}

/// Ends the process, as the options do not let this allocation give null.
#[cold]
pub(crate) fn failed_allocation(site: Site, size: usize, cause: &str) -> ! {
    Thread::try_with(|thread| {
        report(&mut REPORTER.lock(), |facts| Problem::ProgramFailure {
            cause: format!("an allocation of {size} bytes failed, as {cause}"),
            event: Some(facts.event_now(thread, site)),
            other_panics: Vec::new(),
        });
        super::halt()
    });
    super::fatal(&format!("an allocation of {size} bytes failed, as {cause}"))
}

fn race(thread: &Thread, site: Site, access: Access, address: usize, cell: Cell) {
    let (now, untraced) = (hash(thread.calls.at(site)), Access::of_cell(cell, address));
    let term = REGISTRY.lock().term(cell.stamp());
    let mut reporter = REPORTER.lock();
    let if_new = |found: Found<'_>| {
        let is_new = reporter.is_new([now, hash(found.stack())]);
        is_new.then(|| (found.access(), found.stack().collect(), Some(found.locks())))
    };
    let found = term.as_ref().and_then(|term| {
        term.history
            .find(cell.stamp().epoch(), address, untraced.action, if_new)
    });
    let (earlier, stack, locks) = match found {
        Some(Some(traced)) => traced,
        None if reporter.is_new([now, 0]) => (untraced, Vec::new(), None),
        _ => return,
    };
    report(&mut reporter, |facts| {
        let event = RawEvent {
            thread: term.map(|term| facts.thread(term.number)),
            stack,
        };
        Problem::DataRace {
            access: facts.access_now(thread, site, access),
            earlier: facts.access(event, earlier, locks.as_deref()),
            place: facts.place(address),
        }
    });
}

fn race_with_allocation(thread: &Thread, site: Site, access: Access, address: usize) {
    let Some(block) = Block::holding(address) else {
        return;
    };
    report_once(
        [
            hash(thread.calls.at(site)),
            block.allocated().stack.0.into(),
        ],
        |facts| {
            let whole = Access {
                address: block.address(),
                size: block.size(),
                action: Action::Allocate,
            };
            let allocation = facts.deed(block.allocated());
            Problem::DataRace {
                access: facts.access_now(thread, site, access),
                earlier: facts.access(allocation, whole, None),
                place: facts.place(address),
            }
        },
    );
}

fn use_after_free(thread: &Thread, site: Site, access: Access, address: usize) {
    let Some(block) = Block::holding(address) else {
        return;
    };
    report_once([hash(thread.calls.at(site)), freed_at(block)], |facts| {
        Problem::UseAfterFree {
            access: facts.access_now(thread, site, access),
            block: facts.block(block),
        }
    });
}
