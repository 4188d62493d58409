//! Size classes: every multiple of 16 up to 128, then four to each doubling.

use racewarden_sys::arch::PAGE_BYTES;

/// What `malloc` promises.
pub const ALIGN: usize = 16;

/// The largest block that is cut from a shared span.
const LARGEST_SMALL: usize = 32 << 10;

const LINEAR_CLASSES: usize = 8;
const LINEAR_BYTES: usize = LINEAR_CLASSES * ALIGN;
const STEP_BITS: u32 = 2;

/// A class of small blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class(u8);

/// The capacity of a block of `size` bytes, which is at most `isize::MAX`.
#[inline(always)]
pub(crate) const fn capacity(size: usize) -> usize {
    let step = if size <= LINEAR_BYTES {
        ALIGN
    } else {
        1 << ((size - 1).ilog2() - STEP_BITS)
    };
    (size.saturating_sub(1) | (step - 1)) + 1
}

impl Class {
    pub(crate) const COUNT: usize = Self::holding(LARGEST_SMALL).index() + 1;

    #[inline(always)]
    const fn holding(size: usize) -> Self {
        let last = size.saturating_sub(1);
        if last < LINEAR_BYTES {
            return Self((last / ALIGN) as u8);
        }
        let doublings = (last.ilog2() - LINEAR_BYTES.ilog2()) as usize;
        let step = (last >> (last.ilog2() - STEP_BITS)) - (1 << STEP_BITS);
        Self((LINEAR_CLASSES + (doublings << STEP_BITS) + step) as u8)
    }

    /// The class whose blocks have this size and alignment, unless it takes a large block.
    #[inline(always)]
    pub(crate) fn small(size: usize, align: usize) -> Option<Self> {
        if size > LARGEST_SMALL || align > PAGE_BYTES {
            return None;
        }
        // Spans start on a page, so a block is as aligned as its capacity is. Rounding a multiple
        // of `align` up to a class's step, another power of two, leaves it a multiple.
        Some(Self::holding(if align > ALIGN {
            size.max(1).next_multiple_of(align)
        } else {
            size
        }))
    }

    #[inline(always)]
    pub(crate) const fn index(self) -> usize {
        self.0 as usize
    }

    pub(crate) fn capacity(self) -> usize {
        match self.index().checked_sub(LINEAR_CLASSES) {
            None => (self.index() + 1) * ALIGN,
            Some(above) => {
                let base = LINEAR_BYTES << (above >> STEP_BITS);
                base + (base >> STEP_BITS) * (above % (1 << STEP_BITS) + 1)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_gets_the_smallest_class_that_holds_it() {
        for size in 0..=LARGEST_SMALL {
            let class = Class::small(size, ALIGN).unwrap();
            assert!(class.index() < Class::COUNT);
            assert!(class.capacity() >= size);
            assert!(class.0 == 0 || Class(class.0 - 1).capacity() < size);
            assert_eq!(class.capacity(), capacity(size));
        }
        assert_eq!(Class::small(LARGEST_SMALL + 1, ALIGN), None);
    }

    #[test]
    fn a_class_is_as_aligned_as_was_asked() {
        for align in (0..=PAGE_BYTES.ilog2()).map(|bits| 1 << bits) {
            for size in 0..=LARGEST_SMALL {
                let capacity = Class::small(size, align).unwrap().capacity();
                assert!(capacity >= size && capacity.is_multiple_of(align));
            }
        }
    }
}
