//! The cells of one word in a plain list, for a store that is not short of room.

use smallvec::SmallVec;

use crate::cell::Cell;
use crate::clock::VectorClock;

/// What must be remembered of one word's accesses, each with whatever tells the user where it was.
/// Cells are not merged, so each byte keeps its own place.
#[derive(Clone, Debug)]
pub struct Past<W>(SmallVec<[(Cell, W); 3]>);

impl<W> Default for Past<W> {
    fn default() -> Self {
        Self(SmallVec::new())
    }
}

impl<W: Copy> Past<W> {
    /// The cells.
    #[inline]
    pub fn cells(&self) -> impl Iterator<Item = Cell> + Clone {
        self.0.iter().map(|&(cell, _)| cell)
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
        if (self.cells()).any(|cell| cell.includes(access) & cell.is_write()) {
            return;
        }
        let (entries, mut kept) = (self.0.as_mut_slice(), 0);
        for index in 0..entries.len() {
            let (mut cell, earlier_place) = entries[index];
            if cell.precedes(access, clock) {
                cell = cell.outlasting(access);
            } else if cell.conflicts_with(access) {
                race(cell, earlier_place);
            }
            entries[kept] = (cell, earlier_place);
            kept += usize::from(!cell.is_empty());
        }
        self.0.truncate(kept);
        self.0.push((access, place));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reference::{Access, ByteSet, MEMORY_BYTES, Memory, compare};
    use crate::{Bytes, ThreadClocks, WORD_BYTES};

    impl Memory for [Past<()>; MEMORY_BYTES / WORD_BYTES] {
        fn access(&mut self, thread: &ThreadClocks, access: Access) -> ByteSet {
            let mut racy = 0;
            for (shift, past) in (0..).step_by(WORD_BYTES).zip(self) {
                let bytes = Bytes((access.bytes() >> shift) as u8);
                let new = Cell::new(thread.stamp(), access.kind, bytes);
                if bytes.0 != 0 {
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
        compare(1000, <[Past<()>; MEMORY_BYTES / WORD_BYTES]>::default);
    }
}
