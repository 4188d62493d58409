//! The bytes on which the program has declared races harmless.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::cell::{Bytes, WORD_BYTES};

/// Declared ranges of bytes.
///
/// A declaration about a heap block lapses when the block's memory is allocated again. So each
/// method takes `block_at`, which identifies the allocation that holds an address with a `T`.
#[derive(Debug)]
pub struct BenignBytes<T> {
    /// Ranges that do not overlap, by their start: each one's end, and the block that it was about.
    ranges: BTreeMap<usize, (usize, T)>,
}

impl<T: Copy + PartialEq> Default for BenignBytes<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Copy + PartialEq> BenignBytes<T> {
    /// No bytes.
    pub const fn new() -> Self {
        Self {
            ranges: BTreeMap::new(),
        }
    }

    /// Races on `bytes` are harmless.
    pub fn declare(&mut self, bytes: Range<usize>, block_at: impl Fn(usize) -> T) {
        if bytes.is_empty() {
            return;
        }
        let Range { mut start, mut end } = bytes;
        while let Some((&first, &(last, block))) = self.ranges.range(..end).next_back()
            && last > start
        {
            self.ranges.remove(&first);
            if block == block_at(first) {
                (start, end) = (start.min(first), end.max(last));
            }
        }
        self.ranges.insert(start, (end, block_at(start)));
    }

    /// Whether any of `bytes`, in the word at the address `word`, is declared. As in
    /// ThreadSanitizer, declaring the first byte of a variable so covers accesses to all of it.
    pub fn covers(&self, word: usize, bytes: Bytes, block_at: impl Fn(usize) -> T) -> bool {
        let is_declared = |address: usize| {
            let range = self.ranges.range(..=address).next_back();
            range.is_some_and(|(&start, &(end, block))| address < end && block == block_at(start))
        };
        !self.ranges.is_empty()
            && (0..WORD_BYTES).any(|byte| bytes.0 >> byte & 1 != 0 && is_declared(word + byte))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn declarations_merge_and_lapse_with_their_block() {
        let mut benign = BenignBytes::new();
        benign.declare(9..12, |_| 1);
        benign.declare(11..13, |_| 1);
        let covered = |benign: &BenignBytes<u8>, block| {
            let is_covered = |byte: &u8| benign.covers(8, Bytes(1 << byte), |_| block);
            (0..8).filter(is_covered).collect::<Vec<_>>()
        };
        assert_eq!(covered(&benign, 1), [1, 2, 3, 4]);
        assert!(benign.covers(8, Bytes::ALL, |_| 1));
        assert_eq!(covered(&benign, 2), []);
        benign.declare(12..14, |_| 2);
        assert_eq!(covered(&benign, 2), [4, 5]);
    }
}
