//! The accesses of the hooks, from their miss on.
//!
//! The leaf functions here leave by a tail call when they cannot finish.

use racewarden_engine::{AccessKind, Bytes, Cell, WORD_BYTES};

use super::Thread;
use super::unaligned::{anywhere, unaligned};
use crate::history::{Access, action_of};
use crate::shadow::{self, Pair, Reading, Word};
use crate::stacks::Site;

pub(super) const fn plain(write: bool) -> AccessKind {
    AccessKind::new(write, false)
}

/// The cell for an access that lies within one word, or for each of two whole words.
#[inline(always)]
fn cell<const WRITE: bool, const SIZE: usize>(thread: &Thread, address: usize) -> Cell {
    let bytes = if SIZE >= WORD_BYTES {
        Bytes::ALL
    } else {
        Bytes::first_of(address, address + SIZE)
    };
    Cell::new(thread.clocks.stamp(), plain(WRITE), bytes)
}

/// The pair of an access's first word, and whatever follows it in the shadow. For an access of 16
/// bytes that is the pair of its second word.
type Pairs = &'static [Pair; 2];

/// The cell of an access, from any with its stamp and bytes. This shows the compiler what it can fold.
#[inline(always)]
fn as_kind<const WRITE: bool, const SIZE: usize>(like: Cell) -> Cell {
    let bytes = if SIZE >= WORD_BYTES {
        Bytes::ALL
    } else {
        like.bytes()
    };
    Cell::new(like.stamp(), plain(WRITE), bytes)
}

/// An access that the pair does not stand for. One of 8 or 16 bytes is whole words of one chunk.
/// `read` has its stamp and bytes, and is atomic if it leaves its word.
#[inline(never)]
pub(crate) extern "C" fn missed<const WRITE: bool, const SIZE: usize>(
    address: usize,
    pc: usize,
    pairs: Pairs,
    read: Cell,
) {
    // SAFETY: this is a leaf hook.
    let Some(thread) = (unsafe { Thread::current() }) else {
        return anywhere::<WRITE, SIZE>(address, pc);
    };
    if (2..WORD_BYTES).contains(&SIZE) && read.is_atomic() {
        return unaligned::<WRITE, SIZE>(address, pc);
    }
    let ([first, second], access) = (pairs, as_kind::<WRITE, SIZE>(read));
    if SIZE > WORD_BYTES && !WRITE && first.is_constant() && second.is_constant() {
        return;
    }
    let is_shared_read = || !WRITE && SIZE <= WORD_BYTES && !first.has_own_write(access);
    // This comes first, as another thread's access can be missed between the pair's load and its store.
    let Some(record) = thread.log.prepare(address, SIZE, WRITE, pc) else {
        return match is_shared_read() {
            true => shared_read::<SIZE>(address, pc, pairs, access, thread),
            false => in_new_context::<WRITE, SIZE>(address, pc, pairs, access, thread),
        };
    };
    if SIZE > WORD_BYTES {
        if let Some(first) = first.renewal(access, thread.clocks.clock())
            && let Some(second) = second.renewal(access, thread.clocks.clock())
        {
            thread.log.commit(&record);
            first.apply();
            return second.apply();
        }
        return thoroughly::<WRITE, SIZE>(address, pc);
    }
    match first.own_renewal(access) {
        Some(renewal) => {
            thread.log.commit(&record);
            renewal.apply();
        }
        None if is_shared_read() => shared_read::<SIZE>(address, pc, pairs, access, thread),
        None => quickly::<WRITE, SIZE>(address, pc),
    }
}

/// A read within a word that another thread wrote last, or none.
#[inline(never)]
extern "C" fn shared_read<const SIZE: usize>(
    address: usize,
    pc: usize,
    pairs: Pairs,
    read: Cell,
    thread: &mut Thread,
) {
    match pairs[0].reading(read) {
        Some(reading) => renew_read::<SIZE>(address, pc, pairs, read, thread, reading),
        None if pairs[0].is_constant() => {}
        None => further_read::<SIZE>(address, pc, pairs, read, thread),
    }
}

/// The same if the thread has no cell in the pair.
#[inline(never)]
extern "C" fn further_read<const SIZE: usize>(
    address: usize,
    pc: usize,
    pairs: Pairs,
    read: Cell,
    thread: &mut Thread,
) {
    let read = as_kind::<false, SIZE>(read);
    let further = |word: Word| word.further_reading(read, &thread.shadow.sheets);
    match Word::existing(address).and_then(further) {
        Some(reading) if reading.stands_for(read) => {}
        Some(reading) => renew_read::<SIZE>(address, pc, pairs, read, thread, reading),
        None if thread.log.prepare(address, SIZE, false, pc).is_none() => {
            in_new_context::<false, SIZE>(address, pc, pairs, read, thread);
        }
        None => thoroughly::<false, SIZE>(address, pc),
    }
}

/// The same for a thread that has read the word before.
#[inline(never)]
extern "C" fn renew_read<const SIZE: usize>(
    address: usize,
    pc: usize,
    pairs: Pairs,
    read: Cell,
    thread: &mut Thread,
    reading: Reading<'_>,
) {
    let Some(record) = thread.log.prepare(address, SIZE, false, pc) else {
        return in_new_context::<false, SIZE>(address, pc, pairs, read, thread);
    };
    let read = as_kind::<false, SIZE>(read);
    let Some(renewal) = reading.renewal(&pairs[0], read, thread.clocks.clock()) else {
        return quickly::<false, SIZE>(address, pc);
    };
    thread.log.commit(&record);
    renewal.apply();
}

/// The other cases within one word that take no lock. This is a leaf function too.
#[inline(never)]
extern "C" fn quickly<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize) {
    // SAFETY: this is a leaf hook.
    if let Some(thread) = unsafe { Thread::current() }
        && let Some(word) = Word::existing(address)
        && let Some(record) = thread.log.prepare(address, SIZE, WRITE, pc)
    {
        let access = cell::<WRITE, SIZE>(thread, address);
        let (clock, log) = (thread.clocks.clock(), &mut thread.log);
        if word.try_quickly(access, clock, || log.commit(&record))
            || !WRITE
                && word
                    .try_recent_sheet(access, clock, &thread.shadow.sheets, || log.commit(&record))
        {
            return;
        }
    }
    thoroughly::<WRITE, SIZE>(address, pc);
}

/// The first miss after a call, a return, a lock or a release. This is a leaf function too.
#[inline(never)]
extern "C" fn in_new_context<const WRITE: bool, const SIZE: usize>(
    address: usize,
    pc: usize,
    pairs: Pairs,
    access: Cell,
    thread: &mut Thread,
) {
    if !thread.may_use_leaves() {
        return analysed::<WRITE, SIZE>(address, pc);
    }
    let rebase = |thread: &mut Thread| {
        let epoch = thread.clocks.stamp().epoch();
        epoch == access.stamp().epoch()
            && !thread.is_in_rust_call()
            && thread.log.try_rebase(epoch, &mut thread.calls, pc)
    };
    match thread.try_briefly(rebase) {
        true => missed::<WRITE, SIZE>(address, pc, pairs, access),
        false => in_far_context::<WRITE, SIZE>(address, pc, pairs),
    }
}

/// The same after any change.
#[inline(never)]
extern "C" fn in_far_context<const WRITE: bool, const SIZE: usize>(
    address: usize,
    pc: usize,
    pairs: Pairs,
) {
    let rebase = |thread: &mut Thread| {
        thread
            .rebase(pc)
            .then(|| cell::<WRITE, SIZE>(thread, address))
    };
    match Thread::with(rebase) {
        // The handler of a signal that was put aside may have released meanwhile.
        Some(Some(access)) if shadow::hit::is_current(access.stamp()) => {
            missed::<WRITE, SIZE>(address, pc, pairs, access);
        }
        Some(_) => anywhere::<WRITE, SIZE>(address, pc),
        None => {}
    }
}

/// Any case of whole words, or within one.
#[inline(never)]
extern "C" fn thoroughly<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize) {
    let done = Thread::with(|thread| {
        let record = thread.log.prepare(address, SIZE, WRITE, pc)?;
        let (word, access) = (
            Word::existing(address)?,
            cell::<WRITE, SIZE>(thread, address),
        );
        let (clocks, mut log) = (&thread.clocks, || thread.log.commit(&record));
        if SIZE > WORD_BYTES {
            word.access(access, clocks, &mut thread.shadow, &mut log);
            (word.after(1)).access(access, clocks, &mut thread.shadow, log);
        } else {
            word.update(access, clocks.clock(), &mut thread.shadow, log);
        }
        thread.report_conflicts(Site::hook(pc), address, SIZE, action_of(plain(WRITE)));
        Some(())
    });
    // Only a signal handler can have changed the context since the leaf functions looked.
    if done == Some(None) {
        anywhere::<WRITE, SIZE>(address, pc);
    }
}

/// A miss in an ignored region, or one that the lockset analysis or a recording must see.
#[inline(never)]
extern "C" fn analysed<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize) {
    let (site, action) = (Site::hook(pc), action_of(plain(WRITE)));
    Thread::with(|thread| {
        thread.finish_rust_call();
        if thread.ignores(site) {
            return;
        }
        let (first, cell) = (Word::at(address), cell::<WRITE, SIZE>(thread, address));
        let words = (0..SIZE.div_ceil(WORD_BYTES)).map(|index| (first.after(index), cell.bytes()));
        let access = Access {
            address,
            size: SIZE,
            action,
        };
        let renewal = |(word, _): (Word, Bytes)| word.pair().renewal(cell, thread.clocks.clock());
        let mut renewals = words.clone().map(renewal);
        let (Some(Some(renewal)), next @ (None | Some(Some(_)))) =
            (renewals.next(), renewals.next())
        else {
            return thread.any_access::<WRITE>(site, address, SIZE);
        };
        (thread.log).long(cell.stamp().epoch(), &mut thread.calls, site, access);
        renewal.apply();
        if let Some(Some(renewal)) = next {
            renewal.apply();
        }
        thread.analyse::<WRITE>(site, access, words);
    });
}

impl Thread {
    /// The leaf functions stay out of ignored regions because the log is never readied for them there.
    #[inline(always)]
    pub(super) fn may_use_leaves(&self) -> bool {
        self.ignoring == 0 && self.log.serves_leaves()
    }

    /// Readies the log for a leaf function's access at `pc`, and tells whether it has.
    #[inline(always)]
    fn rebase(&mut self, pc: usize) -> bool {
        if !self.may_use_leaves() {
            return false;
        }
        self.finish_rust_call();
        (self.log).rebase(self.clocks.stamp().epoch(), &mut self.calls, pc);
        true
    }
}
