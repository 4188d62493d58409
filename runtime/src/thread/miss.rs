//! The accesses of the hooks, from their miss on.
//!
//! The leaf functions here leave by a tail call when they cannot finish.

use racewarden_engine::{AccessKind, Bytes, Cell, VectorClock, WORD_BYTES};

use super::Thread;
use crate::history::action_of;
use crate::shadow::{self, Chunk, Word};
use crate::stacks::Site;

const fn plain(write: bool) -> AccessKind {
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

/// An access that the pair does not stand for. One of 8 or 16 bytes is whole words of `chunk`.
pub(crate) extern "C" fn missed<const WRITE: bool, const SIZE: usize>(
    address: usize,
    pc: usize,
    chunk: &'static Chunk,
) {
    // SAFETY: this is a leaf hook.
    let Some(thread) = (unsafe { Thread::current() }) else {
        return anywhere::<WRITE, SIZE>(address, pc);
    };
    if SIZE < WORD_BYTES && address % WORD_BYTES + SIZE > WORD_BYTES {
        return unaligned::<WRITE, SIZE>(address, pc);
    }
    let word = Word::in_chunk(chunk, address);
    let (first, second) = match word.pairs_on() {
        _ if SIZE <= WORD_BYTES => (word.pair(), None),
        [first, second, ..] => (first, Some(second)),
        _ => return anywhere::<WRITE, SIZE>(address, pc),
    };
    if !WRITE && first.is_constant() && second.is_none_or(|pair| pair.is_constant()) {
        return;
    }
    // This comes first, as another thread's access can be missed between the pair's load and its store.
    let Some(record) = thread.log.prepare(address, SIZE, WRITE, pc) else {
        return in_new_context::<WRITE, SIZE>(address, pc);
    };
    let (access, clock) = (cell::<WRITE, SIZE>(thread, address), thread.clocks.clock());
    let Some(first) = first.renewal(access, clock) else {
        return quickly::<WRITE, SIZE>(address, pc, chunk);
    };
    let second = match second.map(|pair| pair.renewal(access, clock)) {
        Some(None) => return quickly::<WRITE, SIZE>(address, pc, chunk),
        second => second.flatten(),
    };
    thread.log.commit(&record);
    first.apply();
    if let Some(second) = second {
        second.apply();
    }
}

/// The same for the other cases that take no lock. This is a leaf function too.
#[inline(never)]
extern "C" fn quickly<const WRITE: bool, const SIZE: usize>(
    address: usize,
    pc: usize,
    chunk: &'static Chunk,
) {
    // SAFETY: this is a leaf hook.
    let Some(thread) = (unsafe { Thread::current() }) else {
        return anywhere::<WRITE, SIZE>(address, pc);
    };
    let Some(record) = thread.log.prepare(address, SIZE, WRITE, pc) else {
        return in_new_context::<WRITE, SIZE>(address, pc);
    };
    let (word, access) = (
        Word::in_chunk(chunk, address),
        cell::<WRITE, SIZE>(thread, address),
    );
    let (clock, mut log) = (thread.clocks.clock(), || thread.log.commit(&record));
    let is_done = SIZE <= WORD_BYTES
        && (!WRITE && word.try_recent_sheet(access, clock, &thread.shadow.sheets, &mut log)
            || word.try_quickly(access, clock, log));
    if !is_done {
        thoroughly::<WRITE, SIZE>(address, pc, chunk);
    }
}

/// The first miss after a call, a return, a lock or a release.
#[inline(never)]
extern "C" fn in_new_context<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize) {
    match Thread::with(|thread| thread.rebase(pc)) {
        Some(true) => missed::<WRITE, SIZE>(address, pc, Word::at(address).chunk()),
        Some(false) => anywhere::<WRITE, SIZE>(address, pc),
        None => {}
    }
}

/// The same for any case.
#[inline(never)]
extern "C" fn thoroughly<const WRITE: bool, const SIZE: usize>(
    address: usize,
    pc: usize,
    chunk: &'static Chunk,
) {
    let done = Thread::with(|thread| {
        let record = thread.log.prepare(address, SIZE, WRITE, pc)?;
        let (word, access) = (
            Word::in_chunk(chunk, address),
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
    // Only a signal handler can have changed the context since `quickly` looked.
    if done == Some(None) {
        anywhere::<WRITE, SIZE>(address, pc);
    }
}

/// The words of an access and its cell in each, if it straddles two words of one chunk.
#[inline(always)]
fn halves<const WRITE: bool, const SIZE: usize>(
    thread: &Thread,
    address: usize,
) -> Option<[(Word, Cell); 2]> {
    let offset = address % WORD_BYTES;
    if SIZE > WORD_BYTES || offset + SIZE <= WORD_BYTES {
        return None;
    }
    let [low, high] = ((((1u32 << SIZE) - 1) << offset) as u16).to_le_bytes();
    let cell = |bytes| Cell::new(thread.clocks.stamp(), plain(WRITE), Bytes(bytes));
    let first = Word::existing(address)?;
    Some([(first, cell(low)), (first.next()?, cell(high))])
}

/// An access of up to 16 bytes that may span words. This is a leaf function too.
#[inline(never)]
pub(crate) extern "C" fn unaligned<const WRITE: bool, const SIZE: usize>(
    address: usize,
    pc: usize,
) {
    // SAFETY: this is a leaf hook.
    let words =
        unsafe { Thread::current() }.and_then(|thread| halves::<WRITE, SIZE>(thread, address));
    match words {
        Some([(first, low), (second, high)])
            if first.pair().is_hit(low) && second.pair().is_hit(high) => {}
        Some(_) => missed_halves::<WRITE, SIZE>(address, pc),
        None => anywhere::<WRITE, SIZE>(address, pc),
    }
}

#[inline(always)]
fn try_half((word, access): (Word, Cell), clock: &VectorClock, log: impl FnOnce()) -> bool {
    word.pair().stands_for(access) || word.try_quickly(access, clock, log)
}

#[inline(never)]
extern "C" fn missed_halves<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize) {
    // SAFETY: this is a leaf hook.
    if let Some(thread) = unsafe { Thread::current() }
        && let Some([first, second]) = halves::<WRITE, SIZE>(thread, address)
        && let Some(record) = thread.log.prepare(address, SIZE, WRITE, pc)
    {
        let clock = thread.clocks.clock();
        let mut log = || thread.log.commit(&record);
        if try_half(first, clock, &mut log) && try_half(second, clock, log) {
            return;
        }
    }
    anywhere::<WRITE, SIZE>(address, pc);
}

/// Any access of up to 16 bytes, from any thread.
#[inline(never)]
extern "C" fn anywhere<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize) {
    Thread::with(|thread| {
        if !thread.may_use_leaves() {
            let check = if WRITE { Thread::write } else { Thread::read };
            return check(thread, Site::hook(pc), address, SIZE);
        }
        thread.finish_rust_call();
        let Thread {
            calls,
            log,
            clocks,
            shadow,
            ..
        } = thread;
        let mut logged = false;
        shadow::access(
            address..address + SIZE,
            plain(WRITE),
            clocks,
            shadow,
            || {
                while !logged {
                    match log.prepare(address, SIZE, WRITE, pc) {
                        Some(record) => {
                            log.commit(&record);
                            logged = true;
                        }
                        None => rebase_rarely(log, clocks, calls, pc),
                    }
                }
            },
        );
        thread.report_conflicts(Site::hook(pc), address, SIZE, action_of(plain(WRITE)));
    });
}

#[inline(never)]
fn rebase_rarely(
    log: &mut crate::history::Log,
    clocks: &racewarden_engine::ThreadClocks,
    calls: &mut crate::stacks::CallStack,
    pc: usize,
) {
    log.rebase(clocks.stamp().epoch(), calls, pc);
}

/// A read and then a write of the same bytes. Whatever races with the read races with the write.
pub(crate) extern "C" fn read_write<const SIZE: usize>(address: usize, pc: usize) {
    unaligned::<true, SIZE>(address, pc);
}

impl Thread {
    /// The leaf functions stay out of ignored regions because the log is never readied for them there.
    #[inline(always)]
    fn may_use_leaves(&self) -> bool {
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
