//! Opaque pointers for each word and page of the program. The tables that own them give them types.

use std::ops::Range;
use std::sync::atomic::AtomicPtr;

use racewarden_engine::WORD_BYTES;
use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::pages;

use crate::map::{AddressMap, CHUNK_BYTES, Plane, pieces};

/// Null until its owner sets it.
pub(crate) type Tag = AtomicPtr<()>;

/// Which of a word's tags is meant.
#[derive(Clone, Copy)]
pub enum WordTag {
    Sync,
    Lockset,
}

#[repr(C)]
struct Chunk {
    words: [Plane<Tag>; 2],
    pages: [Tag; CHUNK_BYTES / PAGE_BYTES],
}

// SAFETY: a chunk is nothing but pointers, which may be null.
static CHUNKS: AddressMap<Chunk> = unsafe { AddressMap::new() };

impl WordTag {
    #[inline(always)]
    fn within(self, chunk: &Chunk, address: usize) -> &Tag {
        &chunk.words[self as usize][address % CHUNK_BYTES / WORD_BYTES]
    }

    /// The tag of the word that holds `address`.
    #[inline(always)]
    pub(crate) fn at(self, address: usize) -> &'static Tag {
        self.within(CHUNKS.at(address), address)
    }

    /// The tag of the word that holds `address`, unless no tag near it has been used.
    #[inline(always)]
    pub(crate) fn existing(self, address: usize) -> Option<&'static Tag> {
        Some(self.within(CHUNKS.existing(address)?, address))
    }
}

/// The tag of the page that holds `address`.
pub(crate) fn of_page(address: usize) -> &'static Tag {
    &CHUNKS.at(address).pages[address % CHUNK_BYTES / PAGE_BYTES]
}

/// The tag of the page that holds `address`, unless no tag near it has been used.
#[inline(always)]
pub(crate) fn of_existing_page(address: usize) -> Option<&'static Tag> {
    Some(&CHUNKS.existing(address)?.pages[address % CHUNK_BYTES / PAGE_BYTES])
}

/// Gives the kernel the memory of the word tags of `bytes`, which are all null.
pub fn discard(bytes: Range<usize>) {
    for piece in pieces(bytes, CHUNK_BYTES) {
        let tags = [WordTag::Sync, WordTag::Lockset].map(|kind| kind.existing(piece.start));
        for start in tags.into_iter().flatten().map(|tag| tag.as_ptr() as usize) {
            // SAFETY: tags are atomics, for which zero is valid at any moment.
            unsafe { pages::discard(start..start + piece.len() / WORD_BYTES * size_of::<Tag>()) };
        }
    }
}

/// Whether a mapping of `bytes` would replace tags.
pub fn overlaps(bytes: &Range<usize>) -> bool {
    CHUNKS.overlaps(bytes)
}
