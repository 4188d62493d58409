//! The atomic operations of C++ code in a process that has loaded oneTBB or Qt. Each may come from the
//! [headers](crate::headers) of those.

use racewarden_detect::atomic::{self, Atomic, Orders};
use racewarden_engine::LoadOrder;
use racewarden_store::stacks::Site;

use crate::headers::{Headers, Posting, Purpose, Words, read_word};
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

/// Comes before a store or a read-modify-write, and tells what it is for.
fn before_write(thread: &mut Thread, operation: Atomic) -> Purpose {
    let purpose = thread.headers.purpose(&thread.detector, operation.pc);
    match purpose {
        Purpose::Lock(call) => Headers::before_write(thread, operation.address, call),
        _ => Headers::before_other_write(thread, operation.address),
    }
    purpose
}

/// Tells whether the store passes a lock on.
#[cold]
#[inline(never)]
pub(crate) fn before_store(thread: &mut Thread, operation: Atomic) -> bool {
    matches!(before_write(thread, operation), Purpose::Lock(_))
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
    let call = match before_write(thread, operation) {
        Purpose::Lock(call) => call,
        // The header acquires here, which would order a thread after every task that has ended. Only a wait
        // promises that.
        Purpose::CountsTasks => {
            let load = LoadOrder::Relaxed;
            return atomic::modify(thread, operation, Orders { load, ..orders }, modify);
        }
        _ => return atomic::modify(thread, operation, orders, modify),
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
