//! The words of a history. Each says what it is, so a damaged one does not spoil the next.
//!
//! ```text
//!  63     17 16     4 3   0
//! |  large  | small  | tag |
//! ```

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

/// The largest count that a `Lock` record holds stands for all.
pub(super) const ALL_LOCKS: usize = SMALL_LIMIT / 2 - 1;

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

/// Whether `word` is a `Short` or a `Long`.
#[inline(always)]
pub(super) fn is_access(word: u64) -> bool {
    word % (1 << SMALL_SHIFT) >= LONG
}

// The small field of `OTHER` says which. None is 0, so no record is.
const TIMESTAMP: usize = 1;
const SIZE: usize = 2;
const CALLS_KEPT: usize = 3;
const LOCKS_KEPT: usize = 4;
const LOCK_DROPPED: usize = 5;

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
    },
    /// Some calls have returned, and short accesses lie near this pc.
    Base {
        pc: usize,
        returns: usize,
        /// The timestamp has risen by one.
        ticks: bool,
    },
    /// Some calls have returned, and one was made.
    Call {
        pc: usize,
        returns: usize,
    },
    /// All but the first `kept` locks are gone, and one was taken.
    Lock {
        lock: LoggedLock,
        kept: usize,
    },
    /// Where the next long access is made. Short accesses lie near it too.
    Site {
        site: Site,
        ticks: bool,
    },
    Size(usize),
    Timestamp(Timestamp),
    CallsKept(usize),
    LocksKept(usize),
    /// The lock at this position is gone.
    LockDropped(usize),
}

impl Record {
    /// The timestamp after this record, if it was `before` until then.
    pub(super) fn timestamp_after(self, before: Timestamp) -> Timestamp {
        match self {
            Self::Timestamp(timestamp) => timestamp,
            Self::Base { ticks, .. } | Self::Site { ticks, .. } => {
                Timestamp(before.0 + u32::from(ticks))
            }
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
            } => {
                let kind = KINDS.iter().position(|&known| known == kind).unwrap_or(1);
                (LONG, size * KINDS.len() + kind, address)
            }
            Self::Base { pc, returns, ticks } => (BASE, 2 * returns + usize::from(ticks), pc),
            Self::Call { pc, returns } => (CALL, returns, pc),
            Self::Lock { lock, kept } => (
                LOCK,
                2 * kept + usize::from(lock.mode == LockMode::Shared),
                lock.address,
            ),
            Self::Site { site, ticks } => (
                SITE,
                2 * usize::from(site.interceptor().0) + usize::from(ticks),
                site.pc,
            ),
            Self::Size(size) => (OTHER, SIZE, size),
            Self::Timestamp(timestamp) => (OTHER, TIMESTAMP, timestamp.0 as usize),
            Self::CallsKept(count) => (OTHER, CALLS_KEPT, count),
            Self::LockDropped(index) => (OTHER, LOCK_DROPPED, index),
            Self::LocksKept(count) => (OTHER, LOCKS_KEPT, count),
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
            (OTHER, LOCKS_KEPT) => Self::LocksKept(large),
            (OTHER, LOCK_DROPPED) => Self::LockDropped(large),
            (OTHER, _) => return None,
            (BASE, _) => Self::Base {
                pc: large,
                returns: small / 2,
                ticks: small % 2 == 1,
            },
            (CALL, returns) => Self::Call { pc: large, returns },
            (LOCK, _) => {
                let mode = [LockMode::Exclusive, LockMode::Shared][small % 2];
                Self::Lock {
                    lock: LoggedLock {
                        address: large,
                        mode,
                    },
                    kept: small / 2,
                }
            }
            (SITE, _) => Self::Site {
                site: Site::new(large, InterceptorId((small / 2) as u16)),
                ticks: small % 2 == 1,
            },
            (LONG, _) => Self::Long {
                address: large,
                size: small / KINDS.len(),
                kind: KINDS[small % KINDS.len()],
            },
            (tag, offset) => Self::Short {
                address: large,
                size: 1 << ((tag - SHORT) / 2),
                write: (tag - SHORT) % 2 == 1,
                offset,
            },
        })
    }
}
