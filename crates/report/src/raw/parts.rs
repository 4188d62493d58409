//! The events, accesses, memory and threads that raw findings are made of.

use serde::{Deserialize, Serialize};

/// Return addresses, innermost first. Each one lies just after a call, so the source line is that
/// of the address before it.
pub type RawStack = Vec<u64>;

/// A thread's number in its process, in order of creation. The main thread is 0.
pub type ThreadNumber = u64;

/// Something that a thread did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawEvent {
    /// The thread, or `None` if it ended so long ago that its record is gone.
    pub thread: Option<ThreadNumber>,
    /// Where it was. Empty if the thread's history does not reach back that far.
    pub stack: RawStack,
}

/// A memory access.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawAccess {
    /// Who made it, and where.
    pub event: RawEvent,
    /// What it did to the memory.
    pub action: Action,
    /// Its first byte.
    pub address: u64,
    /// Its length in bytes.
    pub size: u64,
    /// The locks that the thread held, or `None` if its history does not reach back that far.
    pub locks: Option<Vec<RawLock>>,
}

/// What an access did to the memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// A plain read.
    Read,
    /// A plain write.
    Write,
    /// An atomic load, a failed compare-exchange, or the use of a lock or the like.
    AtomicRead,
    /// An atomic store or read-modify-write.
    AtomicWrite,
    /// Allocating a block or mapping, which counts as a write to all of it.
    Allocate,
    /// Freeing a block or unmapping, which counts as a write to all of it.
    Free,
}

/// A lock that a thread holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawLock {
    /// Where the lock lies.
    pub place: Place,
    /// Whether it is held for reading only.
    pub shared: bool,
}

/// An address and what lies there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// The address.
    pub address: u64,
    /// The memory that it is part of.
    pub region: Region,
}

/// A kind of memory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Region {
    /// A heap block.
    Heap(HeapBlock),
    /// A thread's stack or thread-local storage.
    Stack(ThreadNumber),
    /// The word that stands for a file descriptor.
    Descriptor {
        /// The descriptor.
        number: i32,
        /// The call that made it, if that was seen.
        opened: Option<RawEvent>,
    },
    /// A global, if a module covers the address, and otherwise a mapping.
    Other,
}

/// A block from `malloc`, `new` or their relatives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeapBlock {
    /// Its first byte.
    pub address: u64,
    /// The size that was asked for.
    pub size: u64,
    /// Its allocation.
    pub allocated: RawEvent,
    /// Its release, if it has been freed.
    pub freed: Option<RawEvent>,
}

/// A thread that a finding mentions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RawThread {
    /// Its number.
    pub number: ThreadNumber,
    /// The name that the program gave it, if any.
    pub name: Option<String>,
    /// Its creation, unless it is the main thread or the C library started it.
    pub started: Option<RawEvent>,
}
