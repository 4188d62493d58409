//! Packs the words of full segments into less than half their size.
//!
//! A word mostly differs from the last one of its site in a few low bits of its address, if at all. So each
//! becomes a header of two bytes, which names a slot with that last word, and the bytes that differ. The slots
//! carry over within a *group* of segments, so one can only be unpacked after those before it in its group.

use std::sync::atomic::AtomicU64;

use racewarden_sys::with_simd;

use super::record::{LARGE_SHIFT, is_access};

const SLOT_BITS: u32 = 12;
const WORD_BYTES: usize = size_of::<u64>();
const GROUP_SEGMENTS: usize = 8;

/// The last word of each slot, rotated so that its address comes lowest.
type Slots = [u64; 1 << SLOT_BITS];

pub(super) struct Packed {
    /// For each word, how many of its high bytes are unchanged, above its slot.
    headers: Box<[u16]>,
    changes: Box<[u8]>,
    pub starts_group: bool,
}

/// Packs one history's segments in order, or unpacks them.
#[derive(Default)]
pub(super) struct Packer {
    slots: Vec<u64>,
    /// How many more segments the group may have.
    left: usize,
    changes: Vec<u8>,
}

/// The slot of `word`. An access has only an offset from the word before it to tell its site.
#[inline(always)]
fn slot_of(before: u64, word: u64) -> u16 {
    const SITE: u32 = (1 << LARGE_SHIFT) - 1;
    let (before, word) = (before as u32, word as u32);
    let site = |word: u32| if is_access(word) { word & SITE } else { word };
    let both = site(word)
        ^ if is_access(word) {
            site(before).rotate_left(15)
        } else {
            0
        };
    (both.wrapping_mul(0x9e37_79b1) >> (u32::BITS - SLOT_BITS)) as u16
}

impl Packer {
    fn slots(slots: &mut Vec<u64>, starts_group: bool) -> &mut Slots {
        if starts_group {
            slots.clear();
        }
        slots.resize(1 << SLOT_BITS, 0);
        (&mut slots[..]).try_into().expect("it has that length")
    }

    /// # Safety
    ///
    /// Nothing writes the words meanwhile.
    pub(super) unsafe fn pack(&mut self, words: &[AtomicU64]) -> Packed {
        // SAFETY: an atomic has the layout of its integer, and the caller promises that none changes.
        let words: &[u64] =
            unsafe { std::slice::from_raw_parts(words.as_ptr().cast(), words.len()) };
        let starts_group = self.left == 0;
        self.left = if starts_group {
            GROUP_SEGMENTS
        } else {
            self.left
        } - 1;
        let slots = Self::slots(&mut self.slots, starts_group);
        self.changes.clear();
        self.changes.reserve(size_of_val(words));
        let (mut headers, start) = (
            vec![0; words.len()].into_boxed_slice(),
            self.changes.as_mut_ptr(),
        );
        let to_fill = &mut headers[..];
        let len = with_simd!(_simd => {
            // This loop is by itself so that it is vectorised. Neither has a branch that depends on the words.
            for ((header, &before), &word) in to_fill.iter_mut().skip(1).zip(words).zip(words.iter().skip(1)) {
                *header = slot_of(before, word);
            }
            let mut next = start;
            let mut pack = |header: &mut u16, word: u64| {
                let (slot, word) = (u32::from(*header), word.rotate_right(LARGE_SHIFT));
                // SAFETY: `slot_of` gives an index of the slots, and a word's worth of bytes has been
                // reserved for each word.
                unsafe {
                    let change = std::mem::replace(slots.get_unchecked_mut(slot as usize), word) ^ word;
                    let unchanged = change.leading_zeros() / u8::BITS;
                    *header = (unchanged << SLOT_BITS | slot) as u16;
                    next.cast::<u64>().write_unaligned(change.to_le());
                    next = next.add(WORD_BYTES).sub(unchanged as usize);
                }
            };
            let ((headers, last_headers), (words, last_words)) = (to_fill.as_chunks_mut::<4>(), words.as_chunks::<4>());
            for (headers, words) in headers.iter_mut().zip(words) {
                (0..4).for_each(|index| pack(&mut headers[index], words[index]));
            }
            last_headers.iter_mut().zip(last_words).for_each(|(header, &word)| pack(header, word));
            next.addr() - start.addr()
        });
        // SAFETY: the bytes up to there have been written.
        unsafe { self.changes.set_len(len) };
        Packed {
            headers,
            changes: self.changes[..].into(),
            starts_group,
        }
    }

    pub(super) fn unpack(&mut self, packed: &Packed) -> Vec<u64> {
        let (slots, mut changes) = (
            Self::slots(&mut self.slots, packed.starts_group),
            &packed.changes[..],
        );
        let word = |&header: &u16| {
            let len = WORD_BYTES - usize::from(header >> SLOT_BITS);
            let change = changes.split_off(..len).unwrap_or_default();
            let slot = &mut slots[usize::from(header) % slots.len()];
            *slot ^= change
                .iter()
                .rev()
                .fold(0, |bits, &byte| bits << u8::BITS | u64::from(byte));
            slot.rotate_left(LARGE_SHIFT)
        };
        packed.headers.iter().map(word).collect()
    }
}

impl Packed {
    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.headers) + self.changes.len()
    }
}
