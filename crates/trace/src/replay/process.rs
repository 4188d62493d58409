//! All that the replay knows of the traced process.

use racewarden_engine::LockSite;
use racewarden_engine::lock_order::LockOrder;

use super::heap::Heap;
use super::lock_lists::LockLists;
use super::memory::Memory;
use super::objects::Objects;
use super::steps::Steps;
use super::threads::Threads;

/// The stores that events change and findings describe. A stack is an event's `at`.
#[derive(Default)]
pub(super) struct Process {
    pub threads: Threads,
    pub memory: Memory,
    pub heap: Heap,
    pub objects: Objects,
    pub lock_lists: LockLists,
    pub steps: Steps,
    /// The lock-order graph, unless that analysis is off.
    pub graph: Option<LockOrder<LockSite<u32>>>,
}
