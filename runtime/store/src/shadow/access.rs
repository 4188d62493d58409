//! The ways to check and remember an access.
//!
//! A `try_update` takes no lock, calls nothing and cannot find a race. If it gives false it has
//! changed nothing, and `update` deals with the access.

use std::ops::Range;

use racewarden_engine::{AccessKind, Bytes, Cell, ThreadClocks, VectorClock, WORD_BYTES};

use super::map::Primary;
use super::{Local, Word, range};

/// The primary cells of an access's first word, and whatever follows them in the shadow, as an access
/// hook passes them on when it misses. For an access of 16 bytes that is those of its second word.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Probe(&'static [Primary; 2]);

impl Probe {
    /// Whether nothing can write the `SIZE` bytes, so that their reads need not be remembered.
    #[inline(always)]
    pub fn is_constant<const SIZE: usize>(self) -> bool {
        self.0[0].is_constant() && (SIZE <= WORD_BYTES || self.0[1].is_constant())
    }

    /// Whether the thread of `access` wrote the first word last.
    #[inline(always)]
    pub fn has_own_write(self, access: Cell) -> bool {
        self.0[0].has_own_write(access)
    }

    /// Deals with a plain access that only replaces a cell of its own thread, in words that no other
    /// thread has a say in.
    #[inline(always)]
    pub fn try_update_own<const SIZE: usize>(self, access: Cell, log: impl FnOnce()) -> bool {
        let Some(first) = self.0[0].own_replacement(access) else {
            return false;
        };
        if SIZE > WORD_BYTES {
            let Some(second) = self.0[1].own_replacement(access) else {
                return false;
            };
            log();
            second.apply();
        } else {
            log();
        }
        first.apply();
        true
    }

    /// Deals with a read at `address` by a thread that has read those words before, whoever wrote them.
    /// `try_log` may refuse.
    #[inline(always)]
    pub fn try_update_read<const SIZE: usize>(
        self,
        address: usize,
        read: Cell,
        clock: &VectorClock,
        local: &Local,
        try_log: impl FnOnce() -> bool,
    ) -> bool {
        let [first, second] = self.0;
        if SIZE > WORD_BYTES {
            let both = || {
                Some((
                    first.replacement(read, clock)?,
                    second.replacement(read, clock)?,
                ))
            };
            return both()
                .filter(|_| try_log())
                .map(|(first, second)| (first.apply(), second.apply()))
                .is_some();
        }
        let reading = match first.reading(read) {
            Some(reading) => reading,
            None => match Word::existing(address)
                .and_then(|word| word.further_reading(read, &local.read_sets))
            {
                Some(reading) if reading.subsumes(read) => return true,
                Some(reading) => reading,
                None => return false,
            },
        };
        let replacement = reading.replacement(first, read, clock);
        replacement
            .filter(|_| try_log())
            .map(|it| it.apply())
            .is_some()
    }
}

impl Word {
    /// Whether the primary cells subsume the access, so that it changes nothing.
    #[inline(always)]
    pub fn is_hit(self, access: Cell) -> bool {
        self.primary().is_hit(access)
    }

    /// Deals with an access that needs no lock, or changes nothing.
    #[inline(always)]
    pub fn try_update(
        self,
        access: Cell,
        clock: &VectorClock,
        local: &mut Local,
        mut log: impl FnMut(),
    ) -> bool {
        if access.is_atomic() && self.is_contended() {
            return self.try_contended(access, local, log);
        }
        self.primary().subsumes(access)
            || self.try_unlocked(access, clock, &mut log)
            || access.kind() == AccessKind::Read
                && self.try_recent_read_set(access, clock, &local.read_sets, log)
    }

    /// Deals with an access that [`try_update`](Self::try_update) turned down, and leaves what it met
    /// in `local`.
    #[inline(always)]
    pub fn update(self, access: Cell, clock: &VectorClock, local: &mut Local, log: impl FnMut()) {
        self.update_locked(access, clock, local, log);
        if access.is_atomic() {
            self.count_use(access, clock, local);
        }
    }

    /// Deals with any access.
    #[inline(always)]
    pub fn access(
        self,
        access: Cell,
        thread: &ThreadClocks,
        local: &mut Local,
        mut log: impl FnMut(),
    ) {
        if !self.try_update(access, thread.clock(), local, &mut log) {
            self.update(access, thread.clock(), local, log);
        }
    }
}

/// The words of a non-empty range, with the bytes of each that lie in it.
#[inline(always)]
pub fn words_of(bytes: Range<usize>) -> impl Iterator<Item = (Word, Bytes)> {
    let mut next = bytes.start;
    std::iter::from_fn(move || {
        let start = next;
        next = (start | (WORD_BYTES - 1)) + 1;
        (start < bytes.end).then(|| (Word::at(start), Bytes::first_of(start, bytes.end)))
    })
}

/// Checks and remembers an access of any length, and leaves what it met in `local`.
#[inline(always)]
pub fn update_range(
    bytes: Range<usize>,
    kind: AccessKind,
    thread: &ThreadClocks,
    local: &mut Local,
    mut log: impl FnMut(),
) {
    if bytes.len() > range::SHORT_BYTES {
        return range::access(bytes, kind, thread, local, &mut log);
    }
    for (word, bytes) in words_of(bytes) {
        word.access(
            Cell::new(thread.epoch(), kind, bytes),
            thread,
            local,
            &mut log,
        );
    }
}

/// Does what [`update_range`] would to the first words of a short plain access, for as long as each
/// needs at most the replacement of a cell. Tells how many bytes that was.
#[inline(always)]
pub fn try_update_range(
    address: usize,
    size: usize,
    kind: AccessKind,
    thread: &ThreadClocks,
    mut log: impl FnMut(),
) -> usize {
    const MOST_BYTES: usize = 96;
    let Some(word) = Word::existing(address).filter(|_| (1..=MOST_BYTES).contains(&size)) else {
        return 0;
    };
    let (epoch, clock) = (thread.epoch(), thread.clock());
    let mut bytes = Bytes::first_of(address, address + size);
    let (mut done, mut end) = (0, WORD_BYTES - address % WORD_BYTES);
    for primary in word.primaries_on() {
        let access = Cell::new(epoch, kind, bytes);
        if !primary.subsumes(access) {
            let Some(replacement) = primary.replacement(access, clock) else {
                break;
            };
            log();
            replacement.apply();
        }
        if end >= size {
            return size;
        }
        (bytes, done, end) = (Bytes::first_of(0, size - end), end, end + WORD_BYTES);
    }
    done
}
