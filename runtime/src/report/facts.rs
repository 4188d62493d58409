//! Builds the parts of a finding from what the runtime knows of threads, locks and memory.

use std::collections::BTreeMap;

use racewarden_engine::{LockMode, Stamp};
use racewarden_report::raw::{
    HeapBlock, Place, Problem, RawAccess, RawEvent, RawLock, RawThread, Region, ThreadNumber,
};

use super::REPORTER;
use super::reporter::{Key, Reporter};
use crate::heap::{Block, Deed};
use crate::history::{Access, HeldLock, fold_hash};
use crate::stacks::{Site, StackId};
use crate::thread::{REGISTRY, Thread};

pub(super) fn hash(stack: impl Iterator<Item = u64>) -> u64 {
    stack.fold(0, fold_hash)
}

/// Reports a problem, unless one with the same key has been reported.
pub(super) fn report_once(key: Key, problem: impl FnOnce(&mut Facts) -> Problem) {
    let mut reporter = REPORTER.lock();
    if reporter.is_new(key) {
        report(&mut reporter, problem);
    }
}

pub(super) fn report(reporter: &mut Reporter, problem: impl FnOnce(&mut Facts) -> Problem) {
    let mut facts = Facts::default();
    let problem = problem(&mut facts);
    let problem = facts.explored(problem);
    reporter.report(problem, facts.into_threads());
}

/// Collects the threads that the parts mention.
#[derive(Default)]
pub(super) struct Facts {
    threads: BTreeMap<ThreadNumber, RawThread>,
}

impl Facts {
    pub(super) fn into_threads(self) -> Vec<RawThread> {
        self.threads.into_values().collect()
    }

    /// Adds a thread and its nearest ancestors.
    pub(super) fn thread(&mut self, number: ThreadNumber) -> ThreadNumber {
        const GENERATIONS: usize = 16;
        (0..GENERATIONS).try_fold(number, |number, _| self.add_thread(number));
        number
    }

    /// Gives the thread's creator.
    fn add_thread(&mut self, number: ThreadNumber) -> Option<ThreadNumber> {
        let (identity, name) = REGISTRY.lock().identity(number)?.clone();
        self.threads.entry(number).or_insert_with(|| {
            let started = identity.origin.map(|(creator, stack)| RawEvent {
                thread: Some(creator),
                stack: stack.frames(),
            });
            RawThread {
                number,
                name,
                started,
            }
        });
        identity.origin.map(|(creator, _)| creator)
    }

    pub(super) fn thread_at(&mut self, stamp: Stamp) -> Option<ThreadNumber> {
        let term = REGISTRY.lock().term(stamp)?;
        Some(self.thread(term.number))
    }

    pub(super) fn event(&mut self, number: ThreadNumber, stack: StackId) -> RawEvent {
        RawEvent {
            thread: Some(self.thread(number)),
            stack: stack.frames(),
        }
    }

    pub(super) fn deed(&mut self, deed: Deed) -> RawEvent {
        RawEvent {
            thread: self.thread_at(deed.stamp),
            stack: deed.stack.frames(),
        }
    }

    pub(super) fn event_now(&mut self, thread: &Thread, site: Site) -> RawEvent {
        RawEvent {
            thread: Some(self.thread(thread.identity.number)),
            stack: thread.calls.at(site).collect(),
        }
    }

    pub(super) fn access_now(&mut self, thread: &Thread, site: Site, access: Access) -> RawAccess {
        let event = self.event_now(thread, site);
        let locks: Vec<HeldLock> = thread.log.holds().iter().map(HeldLock::from).collect();
        self.access(event, access, Some(&locks))
    }

    pub(super) fn access(
        &mut self,
        event: RawEvent,
        access: Access,
        locks: Option<&[HeldLock]>,
    ) -> RawAccess {
        let locks = locks.map(|locks| {
            // A recursive lock is named once.
            let distinct = locks.chunk_by(|first, second| first == second);
            distinct.map(|holds| self.lock(holds[0])).collect()
        });
        RawAccess {
            event,
            action: access.action,
            address: access.address as u64,
            size: access.size as u64,
            locks,
        }
    }

    pub(super) fn lock(&mut self, lock: HeldLock) -> RawLock {
        RawLock {
            place: self.place(lock.address),
            shared: lock.mode == LockMode::Shared,
        }
    }

    pub(super) fn block(&mut self, block: Block) -> HeapBlock {
        HeapBlock {
            address: block.address() as u64,
            size: block.size() as u64,
            allocated: self.deed(block.allocated()),
            freed: block.freed().map(|deed| self.deed(deed)),
        }
    }

    pub(super) fn place(&mut self, address: usize) -> Place {
        let address = crate::shadow::address_of_key(address);
        let region = match Block::holding(address) {
            None if let Some((number, opened)) = crate::descriptors::at(address) => {
                let opened = opened.map(|(thread, stack)| self.event(thread, stack));
                Region::Descriptor { number, opened }
            }
            // A block that is being freed is described as it was.
            Some(block) => Region::Heap(HeapBlock {
                freed: None,
                ..self.block(block)
            }),
            None => {
                let owner = REGISTRY.lock().stack_owner(address);
                owner.map_or(Region::Other, |owner| Region::Stack(self.thread(owner)))
            }
        };
        Place {
            address: address as u64,
            region,
        }
    }
}
