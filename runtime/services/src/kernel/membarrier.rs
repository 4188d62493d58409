//! `membarrier`, which is a fence in every thread (see membarrier(2)).
//!
//! The other threads pair it with a barrier for the compiler alone, which may be an empty `asm` that
//! leaves no trace. So each of their atomic operations is taken to have one on both sides. What a thread
//! did before an atomic write happens before the return of later calls, and what came before a call
//! happens before what follows a later atomic read.

use std::sync::atomic::AtomicU64;

use racewarden_detect::sync;
use racewarden_detect::thread::Thread;
use racewarden_sys::flag::Flag;
use racewarden_sys::warning::Warning;

use super::keys::ATOMICS_ARE_WATCHED;
use crate::threads;

static IS_IN_USE: Flag = Flag::off();

/// What threads release to before their atomic writes. There are several, so that they seldom contend.
static WRITERS: [AtomicU64; 16] = [const { AtomicU64::new(0) }; 16];
/// What the callers release to.
static CALLERS: AtomicU64 = AtomicU64::new(0);

/// The program has asked which barriers there are, or has registered for one.
pub fn announce() {
    IS_IN_USE.set(true);
    ATOMICS_ARE_WATCHED.set(true);
}

/// Comes before a barrier.
pub fn begins(thread: &mut Thread) {
    if !IS_IN_USE.is_on() && threads::has_had_several() {
        Warning::UnannouncedBarrier.raise();
    }
    announce();
    sync::release(thread, CALLERS.as_ptr() as usize);
}

/// Follows a barrier that has succeeded.
pub fn ended(thread: &mut Thread) {
    for word in WRITERS.iter().chain([&CALLERS]) {
        sync::acquire(thread, word.as_ptr() as usize);
    }
}

pub(super) fn before_write(thread: &mut Thread) {
    if IS_IN_USE.is_on() {
        let word = &WRITERS[thread.number() as usize % WRITERS.len()];
        sync::release(thread, word.as_ptr() as usize);
    }
}

pub(super) fn after_read(thread: &mut Thread) {
    if IS_IN_USE.is_on() {
        sync::acquire(thread, CALLERS.as_ptr() as usize);
    }
}
