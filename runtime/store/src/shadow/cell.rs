//! A cell as the shadow stores it: two of the engine's cells in one, for the 16 bytes of a granule.
//!
//! ```text
//!      63       62       61    60       32 31    16 15    0
//! | summary | write | atomic | timestamp | thread | bytes |
//! ```
//!
//! Whether two cells conflict, merge or subsume each other is the engine's to say. Only the sets of
//! bytes are worked out here.

use racewarden_engine::time::{Epoch, Timestamp};
use racewarden_engine::{AccessKind, Bytes, Cell, LAST_TIMESTAMP, ThreadId, VectorClock};

/// A granule is this many aligned bytes of the program.
pub const GRANULE_BYTES: usize = 16;

/// A set of the bytes of a granule. Bit 0 is the lowest address.
pub type Mask = u16;

/// The bytes of `start..end` that lie in the granule of `start`.
#[inline(always)]
pub fn mask_of(start: usize, end: usize) -> Mask {
    (((1u32 << (end - start).min(GRANULE_BYTES)) - 1) << (start % GRANULE_BYTES)) as Mask
}

pub(super) const BYTES: u64 = Mask::MAX as u64;
pub(super) const THREAD: u64 = Epoch::new(ThreadId(u16::MAX), Timestamp(0)).to_bits();
pub(super) const ATOMIC: u64 = 1 << 61;
pub(super) const WRITE: u64 = 1 << 62;
/// The cell stands for those of the granule's overflow list.
pub(super) const SUMMARY: u64 = 1 << 63;
pub(super) const EPOCH: u64 = (ATOMIC - 1) & !BYTES;

/// How far the engine's bits of the kind lie below these.
const KIND_SHIFT: u32 = (ATOMIC / Cell::ATOMIC).ilog2();

const _: () = assert!(Cell::WRITE << KIND_SHIFT == WRITE);
const _: () = assert!(Epoch::new(ThreadId(0), LAST_TIMESTAMP).to_bits() < ATOMIC);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct WideCell(pub(super) u64);

impl WideCell {
    pub(super) const EMPTY: Self = Self(0);
    /// An epoch of no thread, which happens before nothing.
    pub(super) const NEVER: Epoch = Epoch::from_bits(EPOCH & !THREAD);
    /// All that a freed block's granules hold. Every access races with it.
    pub(super) const FREED: Self = Self::new(Self::NEVER, AccessKind::Write, Mask::MAX);
    /// All that a granule holds that cannot be written. It subsumes every read.
    pub(super) const CONSTANT: Self = Self::new(Epoch::ORIGIN, AccessKind::Read, Mask::MAX);

    #[inline(always)]
    pub const fn new(epoch: Epoch, kind: AccessKind, mask: Mask) -> Self {
        Self(epoch.to_bits() & EPOCH | (kind as u64) << KIND_SHIFT | mask as u64)
    }

    #[inline(always)]
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// A vacant lane of the thread of `epoch`.
    #[inline(always)]
    pub(super) const fn vacant(epoch: Epoch) -> Self {
        Self(epoch.to_bits() & THREAD)
    }

    /// Sends accesses to these bytes to the general path, to be checked against their block's allocation.
    pub(super) const fn allocation(mask: Mask) -> Self {
        Self::new(
            Epoch::new(ThreadId::NOBODY, Timestamp(1)),
            AccessKind::Write,
            mask,
        )
    }

    #[inline(always)]
    pub fn epoch(self) -> Epoch {
        Epoch::from_bits(self.0 & EPOCH)
    }

    #[inline(always)]
    pub(super) fn thread(self) -> ThreadId {
        self.epoch().thread()
    }

    #[inline(always)]
    pub fn mask(self) -> Mask {
        self.0 as Mask
    }

    #[inline(always)]
    pub(super) fn with_mask(self, mask: Mask) -> Self {
        Self(self.0 & !BYTES | u64::from(mask))
    }

    #[inline(always)]
    pub(super) fn is_write(self) -> bool {
        self.0 & WRITE != 0
    }

    #[inline(always)]
    pub(super) fn is_atomic(self) -> bool {
        self.0 & ATOMIC != 0
    }

    #[inline(always)]
    pub(super) fn is_summary(self) -> bool {
        self.0 & SUMMARY != 0
    }

    /// Whether this is a plain write, and no summary.
    #[inline(always)]
    pub(super) fn is_plain_write(self) -> bool {
        self.0 & (SUMMARY | WRITE | ATOMIC) == WRITE
    }

    /// The engine's cell of the same epoch and kind.
    #[inline(always)]
    pub(super) fn narrow(self, bytes: Bytes) -> Cell {
        Cell::from_bits(
            self.0 & EPOCH | (self.0 & (WRITE | ATOMIC)) >> KIND_SHIFT | u64::from(bytes.0),
        )
    }

    #[inline(always)]
    fn whole(self) -> Cell {
        self.narrow(Bytes::ALL)
    }

    #[inline(always)]
    pub(super) fn kind(self) -> AccessKind {
        self.whole().kind()
    }

    /// See [`Cell::precedes`].
    #[inline(always)]
    pub(super) fn precedes(self, access: Self, clock: &VectorClock) -> bool {
        self.whole().precedes(access.whole(), clock)
    }

    /// See [`Cell::races_with`].
    #[inline(always)]
    pub(super) fn races_with(self, access: Self, clock: &VectorClock) -> bool {
        self.mask() & access.mask() != 0 && self.whole().races_with(access.whole(), clock)
    }

    /// See [`Cell::merges_with`].
    #[inline(always)]
    pub(super) fn merges_with(self, other: Self) -> bool {
        !self.is_summary() && self.whole().merges_with(other.whole())
    }

    /// This cell without the bytes of `mask`. One that has none left is empty.
    #[inline(always)]
    pub(super) fn without(self, mask: Mask) -> Self {
        match self.mask() & !mask {
            0 => Self::EMPTY,
            left => self.with_mask(left),
        }
    }

    /// See [`Cell::without_subsumed`].
    #[inline(always)]
    pub(super) fn without_subsumed(self, access: Self) -> Self {
        let is_weaker = self.whole().is_covered_by(access.whole());
        self.without(if is_weaker { access.mask() } else { 0 })
    }

    /// See [`Cell::without_subsumed_in_thread`].
    #[inline(always)]
    pub(super) fn without_subsumed_in_thread(self, other: Self) -> Self {
        let is_subsumed = (self.whole().without_subsumed_in_thread(other.whole())).is_empty();
        self.without(if is_subsumed { other.mask() } else { 0 })
    }
}

/// What else is known of a granule's bytes. If there is anything, it takes the place of the last cell,
/// which then names no thread.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Marks(pub u64);

impl Marks {
    pub(super) const READERS: u32 = 32;
    pub(super) const ATOMICS: u32 = 48;

    /// The marks of a granule whose last cell is `last`.
    #[inline(always)]
    pub(super) fn of(last: u64) -> Self {
        Self(if last & THREAD == 0 { last } else { 0 })
    }

    /// A lock or an atomic with a record starts at each of these bytes.
    #[inline(always)]
    pub(super) fn objects(mask: Mask) -> Self {
        Self(mask.into())
    }

    /// Threads keep their atomic accesses to these bytes in access sets, or else their plain reads.
    #[inline(always)]
    pub(super) fn sets(is_atomic: bool, mask: Mask) -> Self {
        Self(
            u64::from(mask)
                << if is_atomic {
                    Self::ATOMICS
                } else {
                    Self::READERS
                },
        )
    }

    /// The marks of any kind on these bytes.
    #[inline(always)]
    pub(super) fn all(mask: Mask) -> Self {
        Self(Self::objects(mask).0 | Self::sets(false, mask).0 | Self::sets(true, mask).0)
    }

    #[inline(always)]
    pub(super) fn object_bytes(self) -> Mask {
        self.0 as Mask
    }

    #[inline(always)]
    pub(super) fn set_bytes(self, is_atomic: bool) -> Mask {
        (self.0
            >> if is_atomic {
                Self::ATOMICS
            } else {
                Self::READERS
            }) as Mask
    }

    #[inline(always)]
    pub(super) fn have_sets(self) -> bool {
        self.0 >> Self::READERS != 0
    }

    /// Those that `access` must take the general path for: it may conflict with a set, or end an object.
    #[inline(always)]
    pub(super) fn against(self, access: WideCell) -> Self {
        let barred = match (access.is_write(), access.is_atomic()) {
            (false, false) => Self::sets(true, access.mask()),
            (true, false) => Self::all(access.mask()),
            (false, true) => Self(0),
            (true, true) => Self::sets(false, access.mask()),
        };
        Self(self.0 & barred.0)
    }

    /// Whether such an access belongs in its thread's set.
    #[inline(always)]
    pub(super) fn divert(self, access: WideCell) -> bool {
        !access.is_plain_write() && access.mask() & !self.set_bytes(access.is_atomic()) == 0
    }
}
