//! The atomic operations of C++ code in a process that has loaded oneTBB or Qt. Each may come from the
//! [headers](crate::headers) of those.

use racewarden_detect::atomic::{self, Atomic, Orders};
use racewarden_store::stacks::Site;

use crate::headers::{Headers, LockCall, Posting, Purpose, Words, read_word};
use crate::state::Thread;
use crate::{blocking, watchdog};

fn apply(thread: &mut Thread, pc: usize, posting: Posting) {
    match posting {
        Posting::Keep => {}
        Posting::Post(wait) => {
            blocking::post(thread, Site::hook(pc), wait, false);
            watchdog::start();
        }
        Posting::Withdraw => blocking::withdraw(thread),
    }
}

#[cold]
#[inline(never)]
pub(crate) fn after_load(thread: &mut Thread, operation: Atomic) {
    let Atomic {
        pc, address, size, ..
    } = operation;
    let purpose = thread.headers.purpose(&thread.detector, pc);
    // SAFETY: the thread has just made this load.
    let posting =
        unsafe { (thread.headers).after_load(&mut thread.detector, (pc, address), size, purpose) };
    apply(thread, pc, posting);
}

/// Gives the call of a lock that the operation is part of, if any.
#[cold]
#[inline(never)]
pub(crate) fn before_write(thread: &mut Thread, pc: usize, address: usize) -> Option<LockCall> {
    let Purpose::Lock(call) = thread.headers.purpose(&thread.detector, pc) else {
        Headers::before_other_write(thread, address);
        return None;
    };
    Headers::before_write(thread, address, call);
    Some(call)
}

/// A read-modify-write. `modify` tells whether it has written, and so does this.
#[cold]
#[inline(never)]
pub(crate) fn modify(
    thread: &mut Thread,
    mut operation: Atomic,
    orders: Orders,
    modify: &mut dyn FnMut() -> bool,
) -> bool {
    let Atomic {
        pc, address, size, ..
    } = operation;
    let Some(call) = before_write(thread, pc, address) else {
        return atomic::modify(thread, operation, orders, modify);
    };
    operation.passes_lock = true;
    let mut words = Words::default();
    // Each write of these locks releases, so it runs with the object locked and none comes between.
    let has_written = atomic::modify(thread, operation, orders, &mut || {
        // SAFETY: the operation is about to be made on this atomic.
        words.before = unsafe { read_word(address, size) };
        let has_written = modify();
        if call.takes() {
            // SAFETY: a lock outlives an attempt to take it.
            words.after = unsafe { read_word(address, size) };
        }
        has_written
    });
    if has_written {
        let posting =
            (thread.headers).after_write(&mut thread.detector, (pc, address), call, words);
        apply(thread, pc, posting);
    }
    has_written
}
