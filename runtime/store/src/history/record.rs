//! The words of a history. Each says what it is, so a damaged one does not spoil the next.
//!
//! ```text
//!  63     17 16     4 3   0
//! |  large  | small  | tag |
//! ```

use racewarden_engine::causes::Operation;
use racewarden_engine::time::Timestamp;
use racewarden_engine::{AccessKind, LockMode};

use crate::stacks::{InterceptorId, Site};

/// A lock that a thread holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LoggedLock {
    pub address: usize,
    pub mode: LockMode,
}

/// An access, as the program made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub address: usize,
    pub size: usize,
    pub kind: AccessKind,
}

const SMALL_SHIFT: u32 = 4;
pub(super) const LARGE_SHIFT: u32 = 17;

/// One more than the small field holds.
pub(super) const SMALL_LIMIT: usize = 1 << (LARGE_SHIFT - SMALL_SHIFT);

/// The small field of a long access holds the kind, and sizes below this.
pub(super) const INLINE_SIZE_LIMIT: usize = SMALL_LIMIT / KINDS.len();
/// That of an atomic access holds sizes below this, and its operation above them.
const ATOMIC_SIZE_LIMIT: usize = INLINE_SIZE_LIMIT / 16;

/// What the offsets of short accesses count from, after a `Base` or a `Site` at `pc`.
#[inline(always)]
pub(super) fn base_at(pc: usize) -> usize {
    pc.wrapping_sub(SMALL_LIMIT / 4)
}

const KINDS: [AccessKind; 4] = [
    AccessKind::Read,
    AccessKind::Write,
    AccessKind::AtomicRead,
    AccessKind::AtomicWrite,
];

const OTHER: u64 = 0;
const BASE: u64 = 1;
const CALL: u64 = 2;
const LOCK: u64 = 3;
const SITE: u64 = 4;
const LONG: u64 = 5;
/// The ten tags from here on are a read and a write of each size from 1 to 16.
const SHORT: u64 = 6;

/// Whether `word` is the low half of a `Short` or a `Long`.
#[inline(always)]
pub(super) fn is_access(word: u32) -> bool {
    word % (1 << SMALL_SHIFT) >= LONG as u32
}

// The small field of `OTHER` says which. None is 0, so no record is.
const TIMESTAMP: usize = 1;
const SIZE: usize = 2;
const CALLS_KEPT: usize = 3;
const TICK: usize = 4;
const LOCK_DROPPED: usize = 5;
const FENCE: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Record {
    /// A hook's access, at `offset` from the last base.
    Short {
        address: usize,
        size: usize,
        write: bool,
        offset: usize,
    },
    /// Any access, at the last site. A size of 0 stands for the last `Size`.
    Long {
        address: usize,
        size: usize,
        kind: AccessKind,
        operation: Operation,
    },
    /// Some calls have returned, and short accesses lie near this pc.
    Base {
        pc: usize,
        returns: usize,
    },
    /// Some calls have returned, and one was made.
    Call {
        pc: usize,
        returns: usize,
    },
    /// A lock was taken.
    Lock(LoggedLock),
    /// Where the next long access is made. Short accesses lie near it too.
    Site(Site),
    Size(usize),
    Timestamp(Timestamp),
    CallsKept(usize),
    /// The timestamp has risen by one.
    Tick,
    /// The lock at this position is gone.
    LockDropped(usize),
    Fence(Operation),
}

impl Record {
    /// The timestamp after this record, if it was `before` until then.
    pub(super) fn timestamp_after(self, before: Timestamp) -> Timestamp {
        match self {
            Self::Timestamp(timestamp) => timestamp,
            Self::Tick => Timestamp(before.0 + 1),
            _ => before,
        }
    }

    #[inline(always)]
    pub(super) fn encode(self) -> u64 {
        let (tag, small, large) = match self {
            Self::Short {
                address,
                size,
                write,
                offset,
            } => (
                SHORT + 2 * u64::from(size.trailing_zeros()) + u64::from(write),
                offset,
                address,
            ),
            Self::Long {
                address,
                size,
                kind,
                operation,
            } => {
                let size = size + usize::from(operation.to_bits()) * ATOMIC_SIZE_LIMIT;
                let kind = match kind {
                    AccessKind::Read => 0,
                    AccessKind::Write => 1,
                    AccessKind::AtomicRead => 2,
                    AccessKind::AtomicWrite => 3,
                };
                (LONG, size * KINDS.len() + kind, address)
            }
            Self::Base { pc, returns } => (BASE, returns, pc),
            Self::Call { pc, returns } => (CALL, returns, pc),
            Self::Lock(lock) => (
                LOCK,
                usize::from(lock.mode == LockMode::Shared),
                lock.address,
            ),
            Self::Site(site) => (SITE, usize::from(site.interceptor().0), site.pc),
            Self::Size(size) => (OTHER, SIZE, size),
            Self::Timestamp(timestamp) => (OTHER, TIMESTAMP, timestamp.0 as usize),
            Self::CallsKept(count) => (OTHER, CALLS_KEPT, count),
            Self::LockDropped(index) => (OTHER, LOCK_DROPPED, index),
            Self::Tick => (OTHER, TICK, 0),
            Self::Fence(operation) => (OTHER, FENCE, usize::from(operation.to_bits())),
        };
        ((large as u64) << LARGE_SHIFT) + ((small as u64) << SMALL_SHIFT) + tag
    }

    /// `None` for the zeros after the last record.
    pub(super) fn decode(word: u64) -> Option<Self> {
        let small = (word >> SMALL_SHIFT) as usize % SMALL_LIMIT;
        let large = (word >> LARGE_SHIFT) as usize;
        Some(match (word % (1 << SMALL_SHIFT), small) {
            (OTHER, TIMESTAMP) => Self::Timestamp(Timestamp(large as u32)),
            (OTHER, SIZE) => Self::Size(large),
            (OTHER, CALLS_KEPT) => Self::CallsKept(large),
            (OTHER, TICK) => Self::Tick,
            (OTHER, LOCK_DROPPED) => Self::LockDropped(large),
            (OTHER, FENCE) => Self::Fence(Operation::from_bits(large as u8)),
            (OTHER, _) => return None,
            (BASE, returns) => Self::Base { pc: large, returns },
            (CALL, returns) => Self::Call { pc: large, returns },
            (LOCK, _) => Self::Lock(LoggedLock {
                address: large,
                mode: [LockMode::Exclusive, LockMode::Shared][small % 2],
            }),
            (SITE, _) => Self::Site(Site::new(large, InterceptorId(small as u16))),
            (LONG, _) => {
                let (kind, rest) = (KINDS[small % KINDS.len()], small / KINDS.len());
                let limit = match kind {
                    AccessKind::Read | AccessKind::Write => INLINE_SIZE_LIMIT,
                    _ => ATOMIC_SIZE_LIMIT,
                };
                Self::Long {
                    address: large,
                    size: rest % limit,
                    kind,
                    operation: Operation::from_bits((rest / limit) as u8),
                }
            }
            (tag, offset) => Self::Short {
                address: large,
                size: 1 << ((tag - SHORT) / 2),
                write: (tag - SHORT) % 2 == 1,
                offset,
            },
        })
    }
}
