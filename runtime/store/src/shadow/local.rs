//! One thread's private part of the shadow, and what its latest access met.

use std::ops::Range;

use racewarden_engine::{Bytes, Earlier, WORD_BYTES};

use super::cell::{Mask, WideCell};
use super::map::Granule;
use super::sets::Sets;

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
    /// A plain write or a clearing has come to a byte that was [marked](Granule::mark).
    Mark,
}

/// One thread's private part of the shadow.
#[derive(Default)]
pub struct Local {
    encounters: Vec<Encounter>,
    /// They belong to the thread's id, and go on to its next user.
    pub sets: Sets,
    /// Counts the times that it has changed a granule in which other threads have cells of the same kind.
    pub(super) contention: u8,
}

impl Local {
    /// What the thread's updates have met. The caller empties it.
    #[inline(always)]
    pub fn encounters(&mut self) -> &mut Vec<Encounter> {
        &mut self.encounters
    }

    /// Notes a meeting in these bytes. `cause` is given the shift of each word within a mask.
    ///
    /// A long access mostly meets the same in each word, so this extends a recent entry if it can.
    #[cold]
    pub(super) fn note(&mut self, granule: Granule, mask: Mask, cause: impl Fn(usize) -> Cause) {
        const RECENT: usize = 8;
        for offset in [0, WORD_BYTES] {
            let (start, bytes) = (granule.address() + offset, Bytes((mask >> offset) as u8));
            if bytes == Bytes(0) {
                continue;
            }
            let (words, cause) = (start..start + WORD_BYTES, cause(offset));
            let goes_on =
                |it: &&mut Encounter| (it.words.end, it.bytes, it.cause) == (start, bytes, cause);
            match self.encounters.iter_mut().rev().take(RECENT).find(goes_on) {
                Some(run) => run.words.end = words.end,
                None => self.encounters.push(Encounter {
                    words,
                    bytes,
                    cause,
                }),
            }
        }
    }

    #[cold]
    pub(super) fn race(&mut self, granule: Granule, access: WideCell, earlier: WideCell) {
        self.note(granule, access.mask() & earlier.mask(), |offset| {
            let cell = earlier.narrow(Bytes((earlier.mask() >> offset) as u8));
            Cause::Conflict(Earlier::Access(cell, ()))
        });
    }
}
