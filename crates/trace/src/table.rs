//! Names, numbered in order of first appearance. They need not be UTF-8.
//!
//! Looking a variable up is a cache miss, and would be most of the time that a text trace takes. A
//! library's table cannot be asked to fetch ahead, so this is one of its own: a short name lies in
//! its slot, which is loaded while the next lines are parsed.

use std::borrow::Cow;
use std::fmt::Write;
use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use crate::processor::prefetch;

/// The last byte of a long name's key.
const LONG: u8 = u8::MAX;

/// A short name, and then one more than its length. Or the hash of a long one.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C, packed(4))]
pub(crate) struct Key {
    low: u64,
    high: u32,
}

impl Key {
    /// A short name has fewer bytes than this.
    pub(crate) const BYTES: usize = 12;

    #[inline(always)]
    fn with_last(bytes: u128, last: u8) -> Self {
        Self {
            low: bytes as u64,
            high: (bytes >> 64) as u32 | u32::from(last) << 24,
        }
    }

    /// The key of the short name whose `len` bytes are `bytes`, the first lowest.
    #[inline(always)]
    pub(crate) fn short(bytes: u128, len: usize) -> Self {
        Self::with_last(bytes, len as u8 + 1)
    }

    #[inline(always)]
    pub(crate) fn of(name: &[u8]) -> Self {
        if name.len() >= Self::BYTES {
            return Self::with_last(FxBuildHasher.hash_one(name).into(), LONG);
        }
        let bytes = (name.iter().rev()).fold(0, |bytes, &byte| bytes << 8 | u128::from(byte));
        Self::short(bytes, name.len())
    }

    #[inline(always)]
    fn last(self) -> u8 {
        (self.high >> 24) as u8
    }

    /// Whether the key alone does not tell its name.
    #[inline(always)]
    pub(crate) fn is_long(self) -> bool {
        self.last() == LONG
    }

    #[inline(always)]
    fn hash(self) -> usize {
        let mix = |bits: u64| (bits ^ bits >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mix(mix(self.low) ^ u64::from(self.high)) >> 24) as usize
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(16))]
struct Slot {
    /// All zeros if the slot is free.
    key: Key,
    number: u32,
}

pub(crate) struct Table {
    /// A power of two long, at most half full, and probed linearly.
    slots: Vec<Slot>,
    /// All the names, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            slots: vec![Slot::default(); 64],
            bytes: Vec::new(),
            ends: Vec::new(),
        }
    }
}

impl Table {
    #[inline(always)]
    fn name(&self, number: usize) -> Option<&[u8]> {
        let end = *self.ends.get(number)?;
        let start = number.checked_sub(1).map_or(0, |before| self.ends[before]);
        Some(&self.bytes[start..end])
    }

    /// Starts to load what looking `key` up will need. Nothing waits for it.
    #[inline(always)]
    pub(crate) fn fetch(&self, key: Key) {
        prefetch(&self.slots[key.hash() & (self.slots.len() - 1)]);
    }

    /// The name's number, or else the free slot for it. A short key needs no `name`.
    #[inline(always)]
    fn probe(&self, key: Key, name: &[u8]) -> Result<usize, usize> {
        let mut index = key.hash();
        loop {
            index &= self.slots.len() - 1;
            let (slot, number) = (self.slots[index].key, self.slots[index].number as usize);
            if slot == key && (!key.is_long() || self.name(number) == Some(name)) {
                return Ok(number);
            } else if slot == Key::default() {
                return Err(index);
            }
            index += 1;
        }
    }

    #[inline]
    pub(crate) fn number(&mut self, name: &[u8]) -> usize {
        self.number_by_key(Key::of(name), name)
    }

    /// A short key needs no `name`.
    #[inline(always)]
    pub(crate) fn number_by_key(&mut self, key: Key, name: &[u8]) -> usize {
        (self.probe(key, name)).unwrap_or_else(|free| self.add(free, key, name))
    }

    #[cold]
    fn add(&mut self, free: usize, key: Key, name: &[u8]) -> usize {
        let number = self.ends.len();
        let short = (u128::from(key.low) | u128::from(key.high) << 64).to_le_bytes();
        self.bytes.extend(match key.is_long() {
            true => name,
            false => &short[..usize::from(key.last()) - 1],
        });
        self.ends.push(self.bytes.len());
        self.slots[free] = Slot {
            key,
            number: number as u32,
        };
        if 2 * self.ends.len() > self.slots.len() {
            let larger = vec![Slot::default(); 2 * self.slots.len()];
            let old = std::mem::replace(&mut self.slots, larger);
            for slot in old.into_iter().filter(|slot| slot.key != Key::default()) {
                // No long name is empty, so this finds a free slot.
                if let Err(free) = self.probe(slot.key, &[]) {
                    self.slots[free] = slot;
                }
            }
        }
        number
    }

    /// Names that differ only in bytes that are not UTF-8 stay apart.
    pub(crate) fn text(&self, number: usize) -> Option<Cow<'_, str>> {
        let name = self.name(number)?;
        let escaped = |_| {
            let mut text = String::new();
            for chunk in name.utf8_chunks() {
                let _ = write!(text, "{}{}", chunk.valid(), chunk.invalid().escape_ascii());
            }
            text.into()
        };
        Some(str::from_utf8(name).map_or_else(escaped, Cow::from))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_of_every_length_keep_their_numbers_as_it_grows() {
        let padded = |number: usize| format!("{}{}", number / 20, "\0".repeat(number % 20));
        let mut table = Table::default();
        for number in (0..2000).chain(0..2000) {
            assert_eq!(table.number(padded(number).as_bytes()), number);
            assert_eq!(table.text(number).unwrap(), padded(number));
        }
        let number = table.number(b"a\xff");
        assert_eq!(table.text(number).unwrap(), "a\\xff");
    }
}
