//! A naive detector, and a seeded property test that holds the engine to it.
//!
//! Any store of shadow cells can be put through the same test by implementing [`Memory`].

#[allow(missing_docs)]
mod execution;
#[allow(missing_docs)]
mod naive;
mod replay;

use proptest::test_runner::{Config, RngSeed, TestCaseError, TestRunner};

use crate::{AccessKind, ThreadClocks};
pub use execution::{ATOMICS, Execution, Op, Step};
pub use naive::{Naive, Verdict};
use replay::Replay;

/// The size of the memory that random executions touch.
pub const MEMORY_BYTES: usize = 64;

/// A set of bytes of that memory. Bit 0 is the lowest address.
pub type ByteSet = u64;

/// An access to the memory.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// Its first byte.
    pub offset: usize,
    /// Its length, at least 1.
    pub size: usize,
    /// What it does.
    pub kind: AccessKind,
}

impl Access {
    pub(crate) fn bytes(self) -> ByteSet {
        ByteSet::MAX >> (MEMORY_BYTES - self.size) << self.offset
    }
}

/// Shadow memory for [`MEMORY_BYTES`] bytes.
pub trait Memory {
    /// Records an access and gives the bytes on which it races.
    fn access(&mut self, thread: &ThreadClocks, access: Access) -> ByteSet;
}

/// Runs `cases` random executions on the engine's clocks, each with a new `Memory`.
///
/// # Panics
///
/// With a shrunk execution, if an access is said to race on a byte where it does not, or a race
/// goes unreported. Only an access that repeats one of its thread's since the last release may
/// stay silent, and then the byte must have been reported already.
pub fn compare<M: Memory>(cases: u32, new_memory: impl Fn() -> M) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(0x7ace),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&Execution::strategy(), |execution| {
        let (mut naive, mut replay) = (Naive::default(), Replay::new(new_memory()));
        let mut reported: ByteSet = 0;
        for (index, step) in execution.steps().into_iter().enumerate() {
            let (truth, found) = (naive.step(step), replay.step(step));
            reported |= found;
            let invented = found & !truth.racy;
            let missed = truth.racy & !found & !(truth.repeated & reported);
            if invented | missed != 0 {
                return Err(TestCaseError::fail(format!(
                    "step {index}, {step:?}: invented {invented:#x}, missed {missed:#x}"
                )));
            }
        }
        Ok(())
    });
    if let Err(failure) = outcome {
        panic!("{failure}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Bytes, Cell, WORD_BYTES};

    /// A list of cells for each word, cut to the newest `limit`.
    struct Lists {
        words: [Vec<Cell>; MEMORY_BYTES / WORD_BYTES],
        limit: usize,
    }

    impl Memory for Lists {
        fn access(&mut self, thread: &ThreadClocks, access: Access) -> ByteSet {
            let mut racy = 0;
            for (index, cells) in self.words.iter_mut().enumerate() {
                let shift = index * WORD_BYTES;
                let bytes = Bytes((access.bytes() >> shift) as u8);
                let new = Cell::new(thread.epoch(), access.kind, bytes);
                if bytes.0 == 0 || cells.iter().any(|cell| cell.subsumes(new)) {
                    continue;
                }
                let mut kept = new;
                for cell in cells.iter_mut() {
                    cell.check_and_update(new, &mut kept, thread.clock(), |earlier| {
                        racy |= ByteSet::from(earlier.overlap(new).0) << shift;
                    });
                }
                cells.retain(|cell| !cell.is_empty());
                cells.insert(0, kept);
                cells.truncate(self.limit);
            }
            racy
        }
    }

    fn lists(limit: usize) -> Lists {
        let words = Default::default();
        Lists { words, limit }
    }

    #[test]
    fn the_engine_agrees_with_the_naive_detector() {
        compare(3000, || lists(usize::MAX));
    }

    #[test]
    #[should_panic(expected = "invented 0x0, missed")]
    fn the_comparison_catches_eviction() {
        compare(3000, || lists(4));
    }
}
