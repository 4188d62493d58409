//! Gathers what a finding tells: both stacks, the locks, the threads and the memory.
//!
//! A race in a loop comes here on every round, so it is recognised from its two stacks before
//! anything else is looked up.

use racewarden_engine::{Cell, LockMode, Stamp};
use racewarden_report::raw::{
    Action, HeapBlock, Place, Problem, RawAccess, RawEvent, RawLock, RawThread, Region,
    ThreadNumber,
};

use super::REPORTER;
use super::reporter::Key;
use crate::heap::{Block, Deed};
use crate::history::{Access, HeldLock, fold_hash};
use crate::shadow::{Conflict, Earlier};
use crate::stacks::Site;
use crate::thread::{REGISTRY, Thread};

fn hash(stack: impl Iterator<Item = u64>) -> u64 {
    stack.fold(0, fold_hash)
}

/// Reports the conflicts that `thread` holds, which `access` ran into.
#[cold]
#[inline(never)]
pub(crate) fn conflicts(thread: &mut Thread, site: Site, access: Access) {
    let mut conflicts = std::mem::take(&mut thread.shadow.conflicts.0);
    for Conflict { address, with } in conflicts.drain(..) {
        let now = Now { thread, site };
        match with {
            Earlier::Access(cell) => now.race(access, address, cell),
            Earlier::Allocation => now.race_with_allocation(access, address),
            Earlier::Free => now.use_after_free(access, address),
        }
    }
    thread.shadow.conflicts.0 = conflicts;
}

#[cold]
#[inline(never)]
pub(crate) fn double_free(thread: &Thread, site: Site, block: Block) {
    let now = Now { thread, site };
    now.report(now.key(freed_at(block)), |facts| Problem::DoubleFree {
        free: facts.event_now(now),
        block: facts.block(block),
    });
}

fn freed_at(block: Block) -> u64 {
    block.freed().map_or(0, |deed| deed.stack.0.into())
}

/// What the history has of an earlier access.
struct Traced {
    access: Access,
    stack: Vec<u64>,
    locks: Vec<HeldLock>,
}

/// The calling thread, at the call that made a finding.
#[derive(Clone, Copy)]
struct Now<'a> {
    thread: &'a Thread,
    site: Site,
}

impl Now<'_> {
    fn key(self, other: u64) -> Key {
        [hash(self.thread.calls.at(self.site)), other]
    }

    fn report(self, key: Key, problem: impl FnOnce(&mut Facts) -> Problem) {
        let mut reporter = REPORTER.lock();
        if reporter.is_new(key) {
            let mut facts = Facts::default();
            let problem = problem(&mut facts);
            reporter.report(problem, facts.threads);
        }
    }

    fn race(self, access: Access, address: usize, cell: Cell) {
        let action = crate::thread::action_of(cell.kind());
        let term = REGISTRY.lock().term(cell.stamp());
        // The lock is not dropped in between, or the history might move on.
        let mut reporter = REPORTER.lock();
        let found = term.as_ref().and_then(|term| {
            term.history
                .find(cell.stamp().epoch(), address, action, |found| {
                    reporter
                        .is_new(self.key(hash(found.stack())))
                        .then(|| Traced {
                            access: found.access(),
                            stack: found.stack().collect(),
                            locks: found.locks(),
                        })
                })
        });
        let traced = match found {
            Some(Some(traced)) => Some(traced),
            None if reporter.is_new(self.key(0)) => None,
            _ => return,
        };
        let mut facts = Facts::default();
        let thread = term.map(|term| facts.thread(term.number));
        let earlier = match traced {
            Some(Traced {
                access,
                stack,
                locks,
            }) => facts.access(RawEvent { thread, stack }, access, Some(&locks)),
            None => {
                let size = cell.bytes().0.count_ones() as usize;
                let address = address / size_of::<u64>() * size_of::<u64>() + cell.bytes().lowest();
                facts.access(
                    RawEvent {
                        thread,
                        stack: Vec::new(),
                    },
                    Access {
                        address,
                        size,
                        action,
                    },
                    None,
                )
            }
        };
        let problem = Problem::DataRace {
            access: facts.access_now(self, access),
            earlier,
            place: facts.place(address),
        };
        reporter.report(problem, facts.threads);
    }

    fn race_with_allocation(self, access: Access, address: usize) {
        let Some(block) = Block::holding(address) else {
            return;
        };
        self.report(self.key(block.allocated().stack.0.into()), |facts| {
            let whole = Access {
                address: block.address(),
                size: block.size(),
                action: Action::Allocate,
            };
            let allocation = facts.deed(block.allocated());
            Problem::DataRace {
                access: facts.access_now(self, access),
                earlier: facts.access(allocation, whole, None),
                place: facts.place(address),
            }
        });
    }

    fn use_after_free(self, access: Access, address: usize) {
        let Some(block) = Block::holding(address) else {
            return;
        };
        self.report(self.key(freed_at(block)), |facts| Problem::UseAfterFree {
            access: facts.access_now(self, access),
            block: facts.block(block),
        });
    }
}

/// Builds the parts of one finding, and collects the threads that they mention.
#[derive(Default)]
struct Facts {
    threads: Vec<RawThread>,
}

impl Facts {
    /// Adds a thread and its nearest ancestors.
    fn thread(&mut self, number: ThreadNumber) -> ThreadNumber {
        const GENERATIONS: usize = 16;
        (0..GENERATIONS).try_fold(number, |number, _| self.add_thread(number));
        number
    }

    /// Gives the thread's creator.
    fn add_thread(&mut self, number: ThreadNumber) -> Option<ThreadNumber> {
        let (identity, name) = REGISTRY.lock().identity(number)?.clone();
        if self.threads.iter().all(|known| known.number != number) {
            let started = identity.origin.map(|(creator, stack)| RawEvent {
                thread: Some(creator),
                stack: stack.frames(),
            });
            self.threads.push(RawThread {
                number,
                name,
                started,
            });
        }
        identity.origin.map(|(creator, _)| creator)
    }

    fn thread_at(&mut self, stamp: Stamp) -> Option<ThreadNumber> {
        let term = REGISTRY.lock().term(stamp)?;
        Some(self.thread(term.number))
    }

    fn deed(&mut self, deed: Deed) -> RawEvent {
        RawEvent {
            thread: self.thread_at(deed.stamp),
            stack: deed.stack.frames(),
        }
    }

    fn event_now(&mut self, now: Now<'_>) -> RawEvent {
        RawEvent {
            thread: Some(self.thread(now.thread.identity.number)),
            stack: now.thread.calls.at(now.site).collect(),
        }
    }

    fn access_now(&mut self, now: Now<'_>, access: Access) -> RawAccess {
        let event = self.event_now(now);
        self.access(event, access, Some(now.thread.log.locks()))
    }

    fn access(&mut self, event: RawEvent, access: Access, locks: Option<&[HeldLock]>) -> RawAccess {
        let mut lock = |lock: &HeldLock| RawLock {
            place: self.place(lock.address),
            shared: lock.mode == LockMode::Shared,
        };
        RawAccess {
            event,
            action: access.action,
            address: access.address as u64,
            size: access.size as u64,
            locks: locks.map(|locks| locks.iter().map(&mut lock).collect()),
        }
    }

    fn block(&mut self, block: Block) -> HeapBlock {
        HeapBlock {
            address: block.address() as u64,
            size: block.size() as u64,
            allocated: self.deed(block.allocated()),
            freed: block.freed().map(|deed| self.deed(deed)),
        }
    }

    fn place(&mut self, address: usize) -> Place {
        let stack_owner = REGISTRY.lock().stack_owner(address);
        let region = match (Block::holding(address), stack_owner) {
            // A block that is being freed is described as it was.
            (Some(block), _) => Region::Heap(HeapBlock {
                freed: None,
                ..self.block(block)
            }),
            (None, Some(owner)) => Region::Stack(self.thread(owner)),
            (None, None) => Region::Other,
        };
        Place {
            address: address as u64,
            region,
        }
    }
}
