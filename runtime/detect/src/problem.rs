//! What the analyses find. A problem waits in a queue, so it has copies of whatever could change.

use std::ops::Range;

use racewarden_engine::lock_order::Edge;
use racewarden_engine::lockset::Guarded;
use racewarden_engine::{AccessKind, Bytes, Cell, Misuse, WORD_BYTES};
use racewarden_store::blocks::{Block, HeapEvent};
use racewarden_store::history::LoggedLock;
use racewarden_store::stacks::StackId;
use smallvec::SmallVec;

/// Where a lock lies, and where it was taken.
pub type LockSite = racewarden_engine::LockSite<StackId>;
/// A lock in a thread's list.
pub type Held = racewarden_engine::Held<StackId>;
/// An earlier access that is a lockset violation with the present one.
pub type Violation = Guarded<LockSite, StackId>;
/// A cycle of the lock-order graph.
pub type Cycle = Vec<Edge<LockSite>>;
/// Return addresses, innermost first. A race in a loop is queued on every round, so most stacks
/// need no allocation.
pub type Stack = SmallVec<[u64; 16]>;

/// Something to report. It is about the thread on whose queue it is.
pub enum Problem {
    /// `access`, whose first byte lies in `block`, conflicts with these.
    Conflicts {
        access: CurrentAccess,
        block: Option<BlockInfo>,
        opponents: Opponents,
    },
    DoubleFree {
        stack: Stack,
        block: BlockInfo,
    },
    /// The stack is empty if the thread misuses the lock by ending.
    Misuse {
        stack: Stack,
        address: usize,
        misuse: Misuse<StackId>,
    },
    Inversion(Cycle),
}

/// The other side of a conflict, with the first address at which it is one.
pub enum Opponent {
    Access(Race),
    Allocation(usize, BlockInfo),
    Free(BlockInfo),
    /// An access that is ordered only by locks, of which the two have none in common.
    Unguarded(usize, Violation),
}

pub type Opponents = SmallVec<[Opponent; 1]>;

/// A race with the `earlier` cell, in the same `bytes` of each of some `words`. One cell can stand for
/// several accesses, and only the history tells them apart.
pub struct Race {
    pub words: Range<usize>,
    pub bytes: Bytes,
    pub earlier: Cell,
}

impl Race {
    /// The first racing byte at or after `address`.
    pub fn first_from(&self, address: usize) -> Option<usize> {
        (address.max(self.words.start)..self.words.end)
            .find(|it| self.bytes.0 >> (it % WORD_BYTES) & 1 != 0)
    }
}

/// What an access does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Access(AccessKind),
    /// Frees or unmaps.
    Free,
}

/// An operation, and the bytes that it is on.
#[derive(Clone, Copy)]
pub struct Target {
    pub operation: Operation,
    pub address: usize,
    pub size: usize,
}

/// The access during which a problem was found.
pub struct CurrentAccess {
    pub target: Target,
    pub stack: Stack,
    pub locks: SmallVec<[LoggedLock; 2]>,
}

/// A heap block as it was.
#[derive(Clone, Copy)]
pub struct BlockInfo {
    pub address: usize,
    pub size: usize,
    pub allocated: HeapEvent,
    pub freed: Option<HeapEvent>,
}

impl From<Block> for BlockInfo {
    fn from(block: Block) -> Self {
        Self {
            address: block.address(),
            size: block.size(),
            allocated: block.allocated(),
            freed: block.freed(),
        }
    }
}
