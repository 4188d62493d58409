//! Builds the parts of a raw finding, in the same way for a live process and for a replayed trace.

use std::collections::{BTreeMap, BTreeSet};

use super::clues::Clues;
use super::live::Live;
use super::parts::{
    Action, HeapBlock, Place, RawAccess, RawEvent, RawLock, RawStack, RawThread, Region,
    ThreadNumber,
};

/// A finding lists each thread that it mentions with its nearest ancestors, this many threads in all.
const GENERATIONS: usize = 16;

/// What the runtime or the replay knows of the threads and the memory of the checked process.
pub trait ProcessState {
    /// The name and the creation of a thread, unless its record is gone.
    fn thread(&self, number: ThreadNumber) -> Option<RawThread>;

    /// The address in the program of a variable or lock that is tracked under `key`. The two differ
    /// for an object that annotations describe.
    fn address_of(&self, key: u64) -> u64;

    /// The heap block that contains `address`, whether or not it has been freed.
    fn heap_block(&self, address: u64) -> Option<HeapBlock>;

    /// The file descriptor that `address` stands for, and the call that opened it if that was seen.
    fn descriptor(&self, address: u64) -> Option<(i32, Option<RawEvent>)>;

    /// The thread whose stack or thread-local storage contains `address`.
    fn stack_owner(&self, address: u64) -> Option<ThreadNumber>;
}

/// Builds the parts of one finding, and collects the threads that they mention.
pub struct ReportBuilder<S> {
    state: S,
    threads: BTreeMap<ThreadNumber, RawThread>,
    /// For [`super::RawFinding::clues`].
    pub clues: Clues,
    /// For [`super::RawFinding::live`].
    pub live: Live,
}

impl<S: ProcessState> ReportBuilder<S> {
    /// A builder for a finding in the process that `state` describes.
    pub fn new(state: S) -> Self {
        Self {
            state,
            threads: BTreeMap::new(),
            clues: Clues::default(),
            live: Live::default(),
        }
    }

    /// The threads that the parts mention and their ancestors, for [`super::RawFinding::threads`].
    pub fn into_threads(self) -> Vec<RawThread> {
        self.threads.into_values().collect()
    }

    /// Lists a thread and its nearest ancestors in the finding, and returns `number`.
    pub fn thread(&mut self, number: ThreadNumber) -> ThreadNumber {
        let creator = |thread: &RawThread| self.state.thread(thread.started.as_ref()?.thread?);
        for thread in std::iter::successors(self.state.thread(number), creator).take(GENERATIONS) {
            self.threads.entry(thread.number).or_insert(thread);
        }
        number
    }

    /// An event of `thread`, which is `None` if it is not known.
    pub fn event(&mut self, thread: Option<ThreadNumber>, stack: RawStack) -> RawEvent {
        RawEvent {
            thread: thread.map(|number| self.thread(number)),
            stack,
        }
    }

    /// An access, made under `locks` if those are known. Each is a lock's key and whether it is held
    /// for reading only, in the order taken. A lock that is held recursively is listed once.
    pub fn access(
        &mut self,
        event: RawEvent,
        action: Action,
        address: u64,
        size: u64,
        locks: Option<Vec<(u64, bool)>>,
    ) -> RawAccess {
        let mut listed = BTreeSet::new();
        let locks = locks.map(|locks| {
            let distinct = locks.into_iter().filter(|&lock| listed.insert(lock));
            distinct
                .map(|(key, shared)| self.lock(key, shared))
                .collect()
        });
        RawAccess {
            event: self.with_thread(event),
            action,
            address,
            size,
            locks,
        }
    }

    /// The allocation of `block`, as an access that writes all of it.
    pub fn allocation(&mut self, block: HeapBlock) -> RawAccess {
        self.access(
            block.allocated,
            Action::Allocate,
            block.address,
            block.size,
            None,
        )
    }

    /// Lists the threads that allocated and freed `block`, and returns it.
    pub fn block(&mut self, block: HeapBlock) -> HeapBlock {
        HeapBlock {
            allocated: self.with_thread(block.allocated),
            freed: block.freed.map(|event| self.with_thread(event)),
            ..block
        }
    }

    /// The lock that is tracked under `key`.
    pub fn lock(&mut self, key: u64, shared: bool) -> RawLock {
        RawLock {
            place: self.place(key),
            shared,
        }
    }

    /// Describes the memory of the variable or lock that is tracked under `key`.
    pub fn place(&mut self, key: u64) -> Place {
        let address = self.state.address_of(key);
        let region = if let Some(block) = self.state.heap_block(address) {
            // The finding may be about the free itself, so the block is shown as it was before.
            Region::Heap(self.block(HeapBlock {
                freed: None,
                ..block
            }))
        } else if let Some((number, opened)) = self.state.descriptor(address) {
            let opened = opened.map(|event| self.with_thread(event));
            Region::Descriptor { number, opened }
        } else if let Some(owner) = self.state.stack_owner(address) {
            Region::Stack(self.thread(owner))
        } else {
            Region::Other
        };
        Place { address, region }
    }

    fn with_thread(&mut self, event: RawEvent) -> RawEvent {
        self.event(event.thread, event.stack)
    }
}
