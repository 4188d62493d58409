//! The fast path of a plain access of 1 to 16 bytes.
//!
//! Each step is small enough to be a leaf function that saves few registers. It deals with the access
//! or changes nothing, and says which step is next. A step that takes only [`Fast`] may be interrupted
//! by a signal handler at any point.
//!
//! The history refuses every entry while accesses are ignored, locksets are checked or the run is
//! recorded, so such accesses always come to the general path.

use racewarden_engine::time::Epoch;
use racewarden_engine::{AccessKind, Bytes, Cell, WORD_BYTES};
use racewarden_store::shadow::{Probe, Word};
use racewarden_sys::pending::Pending;

use crate::ignore::{self, Ignored};
use crate::thread::{Fast, Thread};

/// The step that is to deal with an access.
#[derive(Clone, Copy)]
pub enum Next {
    Done,
    Replace,
    SharedRead,
    Rearrange,
    NewContext,
    Unaligned,
    Halves,
    General,
}

/// What an access hook knows when its hit test fails. An access of 8 or 16 bytes is whole words of one
/// chunk.
#[derive(Clone, Copy)]
pub struct Miss {
    pub address: usize,
    pub pc: usize,
    pub probe: Probe,
    /// A read with the access's epoch and bytes. It is atomic if the access leaves its word.
    pub read: Cell,
}

impl Miss {
    /// The access's cell in each word, written so that the compiler sees what it can fold.
    #[inline(always)]
    fn cell<const WRITE: bool, const SIZE: usize>(self) -> Cell {
        let bytes = if SIZE >= WORD_BYTES {
            Bytes::ALL
        } else {
            self.read.bytes()
        };
        Cell::new(self.read.epoch(), AccessKind::new(WRITE, false), bytes)
    }
}

/// The first step: the access takes the place of its thread's own cell.
#[inline(always)]
pub fn replace<const WRITE: bool, const SIZE: usize>(fast: &Fast, miss: Miss) -> Next {
    if (2..WORD_BYTES).contains(&SIZE) && miss.read.is_atomic() {
        return Next::Unaligned;
    }
    let (probe, access) = (miss.probe, miss.cell::<WRITE, SIZE>());
    let or_shared = |own: Next| match WRITE || probe.has_own_write(access) {
        true => own,
        false if probe.is_constant::<SIZE>() => Next::Done,
        false => Next::SharedRead,
    };
    // This comes first, as another thread's access can be missed between a cell's load and its store.
    let Some(entry) = fast.history.try_append(miss.address, SIZE, WRITE, miss.pc) else {
        return or_shared(Next::NewContext);
    };
    match probe.try_update_own::<SIZE>(access, || entry.commit()) {
        true => Next::Done,
        false => or_shared(if SIZE > WORD_BYTES {
            Next::General
        } else {
            Next::Rearrange
        }),
    }
}

/// A read of memory that another thread wrote last, or none.
#[inline(always)]
pub fn shared_read<const SIZE: usize>(thread: &Thread, miss: Miss) -> Next {
    let (history, read) = (&thread.fast().history, miss.cell::<false, SIZE>());
    let mut refusal = Next::General;
    let try_log = || {
        refusal = Next::NewContext;
        // A signal handler may have released since the hook made the cell.
        let is_current = read.epoch() == thread.state.epoch();
        let entry = history
            .try_append(miss.address, SIZE, false, miss.pc)
            .filter(|_| is_current);
        entry.inspect(|entry| entry.commit()).is_some()
    };
    let (clock, local) = (thread.state.clock(), &thread.caches.shadow);
    match miss
        .probe
        .try_update_read::<SIZE>(miss.address, read, clock, local, try_log)
    {
        true => Next::Done,
        false => refusal,
    }
}

/// The word is the thread's own, and one of its cells must make room.
#[inline(always)]
pub fn rearrange<const WRITE: bool, const SIZE: usize>(fast: &Fast, miss: Miss) -> Next {
    if let Some(word) = Word::existing(miss.address)
        && let Some(entry) = fast.history.try_append(miss.address, SIZE, WRITE, miss.pc)
        && word.try_update_own(miss.cell::<WRITE, SIZE>(), || entry.commit())
    {
        return Next::Done;
    }
    Next::General
}

/// The first miss after a call, a return or a release.
#[inline(always)]
pub fn new_context(thread: &Thread, fast: &Fast, miss: Miss) -> Next {
    let epoch = fast.epoch.get();
    let is_written = fast.history.fast_path_enabled()
        && !ignore::is_in(thread, Ignored::Accesses)
        && !Pending::LockAttempt.is_set()
        && epoch == miss.read.epoch()
        && fast
            .history
            .try_write_context(epoch.timestamp(), &fast.calls, miss.pc);
    if is_written {
        Next::Replace
    } else {
        Next::General
    }
}

/// The words of an access and its cell in each, if it straddles two words of one chunk.
#[inline(always)]
fn split<const WRITE: bool, const SIZE: usize>(
    epoch: Epoch,
    address: usize,
) -> Option<[(Word, Cell); 2]> {
    let offset = address % WORD_BYTES;
    if SIZE > WORD_BYTES || offset + SIZE <= WORD_BYTES {
        return None;
    }
    let [low, high] = ((((1u32 << SIZE) - 1) << offset) as u16).to_le_bytes();
    let cell = |bytes| Cell::new(epoch, AccessKind::new(WRITE, false), Bytes(bytes));
    let first = Word::existing(address)?;
    Some([(first, cell(low)), (first.next()?, cell(high))])
}

/// The hit test of an access that may span words.
#[inline(always)]
pub fn unaligned<const WRITE: bool, const SIZE: usize>(fast: &Fast, address: usize) -> Next {
    match split::<WRITE, SIZE>(fast.epoch.get(), address) {
        Some([(first, low), (second, high)]) if first.is_hit(low) && second.is_hit(high) => {
            Next::Done
        }
        Some(_) => Next::Halves,
        None => Next::General,
    }
}

/// An access that straddles two words. If it deals with only the first, the general path finds a hit
/// there.
#[inline(always)]
pub fn halves<const WRITE: bool, const SIZE: usize>(
    thread: &mut Thread,
    address: usize,
    pc: usize,
) -> Next {
    if let Some([(first, low), (second, high)]) =
        split::<WRITE, SIZE>(thread.state.epoch(), address)
        && let Some(entry) = thread.fast().history.try_append(address, SIZE, WRITE, pc)
        && let (clock, local) = (thread.state.clock(), &mut thread.caches.shadow)
        && first.try_update(low, clock, local, || entry.commit())
        && second.try_update(high, clock, local, || entry.commit())
    {
        return Next::Done;
    }
    Next::General
}
