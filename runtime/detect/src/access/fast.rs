//! The fast path of a plain access of 1 to 16 bytes, from the miss of its hook on.
//!
//! Each step is small enough to be a leaf function that saves few registers. It deals with the access,
//! or says which step is next. A step that takes only [`Fast`] may be interrupted by a signal handler at
//! any point.
//!
//! The history refuses every entry while accesses are ignored, locksets are checked or the run is
//! recorded, so such accesses always come to the general path.

use racewarden_engine::AccessKind;
use racewarden_engine::time::Epoch;
use racewarden_store::history::Entry;
use racewarden_store::shadow::{Chunk, GRANULE_BYTES, Granule, Mask, View, WideCell};
use racewarden_sys::arch::lanes::{Simd, Vector};
use racewarden_sys::pending::Pending;

use crate::ignore::{self, Ignored};
use crate::thread::{Fast, Thread};

/// The step that is to deal with an access.
#[derive(Clone, Copy)]
pub enum Next {
    Done,
    Own,
    Ordered,
    Shared,
    InSet,
    NewContext,
    General,
}

/// An access that its hook has passed on. If it `STRADDLES` two granules, both lie in `chunk`.
#[derive(Clone, Copy)]
pub struct Miss<S: Simd, const WRITE: bool, const SIZE: usize, const STRADDLES: bool> {
    pub simd: S,
    pub address: usize,
    pub pc: usize,
    pub chunk: &'static Chunk,
    /// Its cell in each granule, in every lane.
    pub new: [S::Vector; 2],
}

impl<S: Simd, const WRITE: bool, const SIZE: usize, const STRADDLES: bool>
    Miss<S, WRITE, SIZE, STRADDLES>
{
    const KIND: AccessKind = AccessKind::new(WRITE, false);

    #[inline(always)]
    fn granule(self, part: usize) -> Granule {
        Granule::in_chunk(self.chunk, self.address).after(part)
    }

    #[inline(always)]
    fn view(self, part: usize) -> View<S> {
        View::new(
            self.simd,
            self.simd.load(self.granule(part).shared()),
            self.new[part],
            Self::KIND,
        )
    }

    #[inline(always)]
    fn cell(self, part: usize, epoch: Epoch) -> WideCell {
        let masks = ((1u32 << SIZE) - 1) << (self.address % GRANULE_BYTES);
        WideCell::new(epoch, Self::KIND, (masks >> (part * GRANULE_BYTES)) as Mask)
    }

    #[inline(always)]
    fn try_append(self, fast: &Fast) -> Option<Entry<'_>> {
        fast.history.try_append(self.address, SIZE, WRITE, self.pc)
    }

    /// The first step, for granules that are the thread's own.
    #[inline(always)]
    pub fn own(self, fast: &Fast) -> Next {
        let first = self.view(0);
        let last = if STRADDLES { self.view(1) } else { first };
        if !(first.is_own() && last.is_own()) {
            let granule = self.granule(0);
            return match WRITE || STRADDLES {
                false if granule.is_constant() => Next::Done,
                false if granule.diverts(self.cell(0, Epoch::ORIGIN)) => Next::InSet,
                _ => Next::Ordered,
            };
        }
        let Some(entry) = self.try_append(fast) else {
            return Next::NewContext;
        };
        let Some(cells) = first.own_cells() else {
            return Next::General;
        };
        if STRADDLES {
            let Some(cells) = last.own_cells() else {
                return Next::General;
            };
            entry.commit();
            cells.store(self.granule(1).shared());
        } else {
            entry.commit();
        }
        cells.store(self.granule(0).shared());
        Next::Done
    }

    /// The thread has been in the granule, and so have others before it.
    #[inline(always)]
    pub fn ordered(self, thread: &Thread, fast: &Fast) -> Next {
        let Some(entry) = self.try_append(fast) else {
            return Next::NewContext;
        };
        let Some(cells) = self.view(0).ordered_cells(thread.state.clock()) else {
            return Next::Shared;
        };
        if STRADDLES {
            let Some(cells) = self.view(1).ordered_cells(thread.state.clock()) else {
                return Next::Shared;
            };
            entry.commit();
            cells.store(self.granule(1).shared());
        } else {
            entry.commit();
        }
        cells.store(self.granule(0).shared());
        Next::Done
    }

    /// Other threads have cells there, or none has. If this deals with only the first of two granules, the
    /// next step finds a hit there.
    #[inline(always)]
    pub fn shared(self, thread: &mut Thread) -> Next {
        let (entry, epoch) = (self.try_append(thread.fast()), thread.state.epoch());
        let (clock, local) = (thread.state.clock(), &mut thread.caches.shadow);
        if !STRADDLES {
            let Some(entry) = entry else {
                return Next::NewContext;
            };
            let log = || (entry.commit(), true).1;
            let is_done = self.granule(0).try_update_lanes(
                self.view(0),
                self.cell(0, epoch),
                clock,
                local,
                log,
            );
            return if is_done { Next::Done } else { Next::General };
        }
        for part in 0..2 {
            let try_log = || entry.as_ref().inspect(|entry| entry.commit()).is_some();
            if !self.granule(part).try_update(
                self.simd,
                self.cell(part, epoch),
                clock,
                local,
                try_log,
            ) {
                return if entry.is_some() {
                    Next::General
                } else {
                    Next::NewContext
                };
            }
        }
        Next::Done
    }

    /// A read of bytes that many threads read.
    #[inline(always)]
    pub fn in_set(self, thread: &mut Thread) -> Next {
        let (fast, cell, mut refusal) = (
            thread.fast(),
            self.cell(0, thread.state.epoch()),
            Next::General,
        );
        let try_log = || {
            let entry = self.try_append(fast).inspect(Entry::commit);
            refusal = if entry.is_some() {
                Next::General
            } else {
                Next::NewContext
            };
            entry.is_some()
        };
        let (clock, local) = (thread.state.clock(), &mut thread.caches.shadow);
        match self
            .granule(0)
            .try_update_set(self.view(0), cell, clock, local, try_log)
        {
            true => Next::Done,
            false => refusal,
        }
    }

    /// The first miss after a call or a return.
    #[inline(always)]
    pub fn new_context(self, thread: &Thread, fast: &Fast) -> Next {
        let epoch = fast.epoch.get();
        let is_written = fast.history.fast_path_enabled()
            && !ignore::is_in(thread, Ignored::Accesses)
            && !Pending::any_on_entry()
            // A signal handler may have released since the hook made the cell.
            && WideCell::from_bits(self.new[0].words()[0]).epoch() == epoch
            && (fast.history).try_write_context(&fast.calls, self.pc);
        if is_written { Next::Own } else { Next::General }
    }
}
