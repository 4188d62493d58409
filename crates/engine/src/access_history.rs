//! The cells of one word, for a store that is not short of room.

use smallvec::{SmallVec, smallvec};

use crate::cell::Cell;
use crate::time::VectorClock;

/// The last write and the last read. Either may be empty.
type Latest<W> = [(Cell, W); 2];

/// What must be remembered of one word's accesses, each with whatever tells the user where it was.
/// Cells are not merged, so each byte keeps its own place.
#[derive(Clone, Debug)]
pub struct AccessHistory<W>(Entries<W>);

/// This is no larger than its first variant if some value is impossible for a `W`.
#[derive(Clone, Debug)]
enum Entries<W> {
    Two(Latest<W>),
    More(Box<More<W>>),
}

#[derive(Clone, Debug)]
struct More<W> {
    latest: Latest<W>,
    /// Oldest first.
    older: SmallVec<[(Cell, W); 3]>,
}

impl<W: Copy + Default> Default for AccessHistory<W> {
    fn default() -> Self {
        Self(Entries::Two([(Cell::EMPTY, W::default()); 2]))
    }
}

impl<W: Copy> AccessHistory<W> {
    #[inline(always)]
    fn entries(&self) -> (&Latest<W>, &[(Cell, W)]) {
        match &self.0 {
            Entries::Two(latest) => (latest, &[]),
            Entries::More(more) => (&more.latest, &more.older),
        }
    }

    #[inline(always)]
    fn latest_mut(&mut self) -> &mut Latest<W> {
        match &mut self.0 {
            Entries::Two(latest) => latest,
            Entries::More(more) => &mut more.latest,
        }
    }

    /// The cells.
    #[inline]
    pub fn cells(&self) -> impl Iterator<Item = Cell> + Clone {
        let (latest, older) = self.entries();
        let cells = older.iter().chain(latest).map(|entry| entry.0);
        cells.filter(|cell| !cell.is_empty())
    }

    /// The last write, or an empty cell if a later access has covered it.
    #[inline(always)]
    pub fn last_write(&self) -> Cell {
        self.entries().0[0].0
    }

    /// Does what [`access`](Self::access) would if the access only takes the place of cells that
    /// happen before it, and tells whether it has. No branch depends on the kind of the access.
    #[inline(always)]
    pub fn try_update(&mut self, access: Cell, place: W, clock: &VectorClock) -> bool {
        let (&[(write, _), (read, _)], older) = self.entries();
        let is_simple = older.is_empty()
            & write.epoch().happens_before(clock)
            & read.epoch().happens_before(clock)
            & (write.is_covered_by(access) | !access.is_write())
            & (read.is_covered_by(access) | read.is_empty());
        if is_simple && !write.subsumes(access) {
            let latest = self.latest_mut();
            latest[1].0 = Cell::EMPTY;
            latest[usize::from(!access.is_write())] = (access, place);
        }
        is_simple
    }

    /// Checks and remembers an access, made at `place` by a thread at `clock`.
    #[inline(always)]
    pub fn access(
        &mut self,
        access: Cell,
        place: W,
        clock: &VectorClock,
        mut race: impl FnMut(Cell, W),
    ) {
        if (self.cells()).any(|cell| cell.subsumes(access) & cell.is_write()) {
            // The write that subsumes it has these races too, but there they may be suppressed.
            let (latest, older) = self.entries();
            for &(cell, earlier_place) in older.iter().chain(latest) {
                if !cell.precedes(access, clock) && cell.conflicts_with(access) {
                    race(cell, earlier_place);
                }
            }
            return;
        }
        let mut outlasts = |(cell, earlier_place): &mut (Cell, W)| {
            if cell.precedes(access, clock) {
                *cell = cell.without_subsumed(access);
            } else if cell.conflicts_with(access) {
                race(*cell, *earlier_place);
            }
            !cell.is_empty()
        };
        if let Entries::More(more) = &mut self.0 {
            more.older.retain(&mut outlasts);
        }
        let is_left = self.latest_mut().each_mut().map(outlasts);
        let side = usize::from(!access.is_write());
        let displaced = std::mem::replace(&mut self.latest_mut()[side], (access, place));
        match &mut self.0 {
            _ if !is_left[side] => {}
            Entries::More(more) => more.older.push(displaced),
            &mut Entries::Two(latest) => {
                let older = smallvec![displaced];
                self.0 = Entries::More(Box::new(More { latest, older }));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reference::{Access, ByteSet, MEMORY_BYTES, Memory, compare};
    use crate::{Bytes, ThreadClocks, WORD_BYTES};

    impl Memory for [AccessHistory<()>; MEMORY_BYTES / WORD_BYTES] {
        fn access(&mut self, thread: &ThreadClocks, access: Access) -> ByteSet {
            let mut racy = 0;
            for (shift, past) in (0..).step_by(WORD_BYTES).zip(self) {
                let bytes = Bytes((access.bytes() >> shift) as u8);
                let new = Cell::new(thread.epoch(), access.kind, bytes);
                if bytes.0 != 0 && !past.try_update(new, (), thread.clock()) {
                    past.access(new, (), thread.clock(), |earlier, ()| {
                        racy |= ByteSet::from(earlier.overlap(new).0) << shift;
                    });
                }
            }
            racy
        }
    }

    #[test]
    fn it_agrees_with_the_naive_detector() {
        compare(
            1000,
            <[AccessHistory<()>; MEMORY_BYTES / WORD_BYTES]>::default,
        );
    }
}
