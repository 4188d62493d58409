//! One thread's private part of the shadow, and what its latest access met.

use std::ops::Range;

use racewarden_engine::{Bytes, Cell, Earlier, WORD_BYTES};
use racewarden_sys::free_list::FreeList;

use super::contended::Recent;
use super::overflow::{POOL, SpareLists};
use super::{ReadSets, Word};

/// What an access met in the same bytes of each of some words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Encounter {
    pub words: Range<usize>,
    pub bytes: Bytes,
    pub cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Something that does not happen before the access.
    Conflict(Earlier),
    /// A plain write or a clearing has come to a word that was [marked](Word::mark).
    Mark,
}

#[derive(Default)]
pub(super) struct Encounters(Vec<Encounter>);

impl Encounters {
    /// A long access mostly meets the same in each word, so this extends a recent entry if it can.
    #[inline(never)]
    pub(super) fn note(&mut self, word: Word, bytes: Bytes, cause: Cause) {
        const RECENT: usize = 8;
        let words = word.address()..word.address() + WORD_BYTES;
        let goes_on =
            |it: &&mut Encounter| (it.words.end, it.bytes, it.cause) == (words.start, bytes, cause);
        match self.0.iter_mut().rev().take(RECENT).find(goes_on) {
            Some(run) => run.words.end = words.end,
            None => self.0.push(Encounter {
                words,
                bytes,
                cause,
            }),
        }
    }

    #[cold]
    pub(super) fn conflict(&mut self, word: Word, bytes: Bytes, with: Earlier) {
        self.note(word, bytes, Cause::Conflict(with));
    }

    #[cold]
    pub(super) fn race(&mut self, word: Word, access: Cell, earlier: Cell) {
        self.conflict(word, access.overlap(earlier), Earlier::Access(earlier, ()));
    }
}

/// One thread's private part of the shadow.
pub struct Local {
    pub(super) conflicts: Encounters,
    /// They belong to the thread's id, and go on to its next user.
    pub read_sets: ReadSets,
    pub(super) recent: Recent,
    pub(super) lists: SpareLists,
}

impl Default for Local {
    fn default() -> Self {
        Self {
            conflicts: Encounters::default(),
            read_sets: ReadSets::default(),
            recent: Recent::default(),
            lists: FreeList::new(&POOL),
        }
    }
}

impl Local {
    /// What the thread's updates have met. The caller empties it.
    #[inline(always)]
    pub fn encounters(&mut self) -> &mut Vec<Encounter> {
        &mut self.conflicts.0
    }
}
