//! The accesses of the hooks that may span words, and the path that any of them can fall back on.

use racewarden_engine::{Bytes, Cell, ThreadClocks, VectorClock, WORD_BYTES};

use super::Thread;
use super::miss::plain;
use crate::history::{Log, action_of};
use crate::shadow::{self, Word};
use crate::stacks::{CallStack, Site};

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
pub(super) extern "C" fn anywhere<const WRITE: bool, const SIZE: usize>(address: usize, pc: usize) {
    Thread::with(|thread| {
        if !thread.may_use_leaves() {
            return thread.any_access::<WRITE>(Site::hook(pc), address, SIZE);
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
fn rebase_rarely(log: &mut Log, clocks: &ThreadClocks, calls: &mut CallStack, pc: usize) {
    log.rebase(clocks.stamp().epoch(), calls, pc);
}

/// A read and then a write of the same bytes. Whatever races with the read races with the write.
pub(crate) extern "C" fn read_write<const SIZE: usize>(address: usize, pc: usize) {
    unaligned::<true, SIZE>(address, pc);
}
