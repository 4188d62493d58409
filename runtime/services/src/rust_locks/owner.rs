//! Tells from the stack whose an atomic operation is.

use racewarden_sys::warning::Warning;

use super::frames::{self, Family, Frame, Frames, Role};
use crate::known::READS_HEADERS;

/// The call into a lock type that an operation is part of.
#[derive(Clone, Copy)]
pub struct LockCall {
    pub(super) family: Family,
    pub(super) role: Role,
    /// How many calls out the frame of the slow path lies, if the operation is in one.
    pub(super) slow: Option<u8>,
    pub(super) passes_writers: bool,
}

/// Whose an atomic operation is.
#[derive(Clone, Copy)]
pub enum Owner {
    Program,
    /// The queues under parking_lot's types.
    Parker,
    Lock(LockCall),
    ScopedSpawn,
    Scope,
    /// C or C++ code, which may come from the headers of a known library.
    Headers,
}

impl Owner {
    /// Whether the operation passes a lock from thread to thread.
    #[inline(always)]
    pub fn is_lock(self) -> bool {
        matches!(self, Self::Parker | Self::Lock(_))
    }
}

/// Reads a stack outwards.
pub(super) struct Reader {
    /// Whether to go on through parking_lot's queues.
    in_parker: bool,
    call: Option<LockCall>,
}

impl Reader {
    pub(super) fn new(in_parker: bool) -> Self {
        Self {
            in_parker,
            call: None,
        }
    }

    /// Takes in the functions that are `distance` calls out. Gives the owner once that is certain.
    #[inline]
    pub(super) fn read(&mut self, frames: Frames, distance: u8) -> Option<Owner> {
        for &frame in frames {
            match (frame, self.call) {
                (Frame::Parker, None) if !self.in_parker => return Some(Owner::Parker),
                (Frame::Parker, _) => {}
                (
                    Frame::Method {
                        family,
                        role,
                        is_slow,
                        passes_writers,
                    },
                    inner,
                ) if inner.is_none_or(|call| call.family == family) => {
                    let slow = is_slow
                        .then_some(distance)
                        .or(inner.and_then(|call| call.slow));
                    self.call = Some(LockCall {
                        family,
                        role,
                        slow,
                        passes_writers,
                    });
                }
                (Frame::ScopedSpawn, None) => return Some(Owner::ScopedSpawn),
                (Frame::Scope, None) => return Some(Owner::Scope),
                (Frame::Wrapper, None) => {
                    Warning::RustLocksUnknown.raise();
                    return Some(Owner::Program);
                }
                _ => return Some(self.owner()),
            }
        }
        None
    }

    /// The owner if nothing more is read.
    pub(super) fn owner(&self) -> Owner {
        self.call.map_or(Owner::Program, Owner::Lock)
    }
}

/// The owner of the operation at `pc`, if the functions there tell it without a warning.
pub(super) fn owner_by_itself(pc: usize) -> Option<Owner> {
    if READS_HEADERS.is_on() && !frames::is_in_rust_module(pc) {
        return Some(Owner::Headers);
    }
    match frames::at(pc) {
        [Frame::Wrapper, ..] => None,
        frames => Reader::new(false).read(frames, 0),
    }
}
