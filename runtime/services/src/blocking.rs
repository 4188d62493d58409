//! Calls that block. Each posts what it waits for, so that the watchdog can find a deadlock.

use std::ffi::c_int;
use std::sync::atomic::Ordering;

use racewarden_detect::locks;
use racewarden_detect::objects::annotation_key;
use racewarden_detect::tables::Phase;
use racewarden_store::stacks::Site;
use racewarden_symbolize::Position;
use racewarden_sys::arch::frames::on_unwind;
use racewarden_sys::lock;

use crate::state::Thread;
use crate::wait::{Wait, WaitState};
use crate::{entry, unwind, watchdog};

pub(crate) fn post(thread: &mut Thread, site: Site, wait: Wait, is_timed: bool) {
    post_from(None, thread, site, wait, is_timed);
}

fn post_from(frame: Option<Position>, thread: &mut Thread, site: Site, wait: Wait, is_timed: bool) {
    locks::drop_revoked(thread);
    thread.waits += 1;
    // A lock within an annotated lock is no less real than that, and is held only for a moment.
    let wait = match (wait, thread.awaited_lock) {
        (Wait::Futex(_) | Wait::Semaphore(_) | Wait::Condition { .. }, Some((lock, mode))) => {
            Wait::Lock {
                address: annotation_key(lock),
                mode,
            }
        }
        (Wait::Lock { .. }, Some((lock, mode))) if thread.is_in_lock_shell => Wait::Lock {
            address: annotation_key(lock),
            mode,
        },
        _ => wait.with_lock_keys(),
    };
    let state = WaitState {
        wait,
        is_timed,
        stack: thread.stack_id(site),
        frame,
        holds: thread.state().held().iter().copied().collect(),
        serial: thread.waits,
    };
    thread.info.slot.replace(Some(state));
}

/// From here until it withdraws, the thread waits for `wait` by means that the runtime does not see.
pub fn announce(thread: &mut Thread, site: Site, wait: Wait) {
    post(thread, site, wait, false);
    watchdog::start();
}

/// Runs `task`, which a library has given a waiting thread to do meanwhile.
pub fn interrupt_wait(task: impl FnOnce()) {
    let mut wait = entry::try_with(|thread| thread.info.slot.replace(None)).flatten();
    task();
    entry::try_with(|thread| {
        thread.waits += 1;
        let serial = thread.waits;
        let wait = wait.take().map(|wait| WaitState { serial, ..wait });
        thread.info.slot.replace(wait);
    });
}

/// The thread is not blocked.
pub fn withdraw(thread: &mut Thread) {
    thread.info.slot.replace(None);
}

/// What a futex wait on `address`, made at `site`, is for.
pub fn futex_wait(thread: &mut Thread, site: Site, address: usize) -> Wait {
    (thread.headers.awaited())
        .unwrap_or_else(|| (thread.rust_locks).futex_wait(&thread.detector, site.pc, address))
}

/// Runs `block`, which waits for what `wait` says.
pub fn blocked_on(
    site: Site,
    is_timed: bool,
    wait: impl FnOnce(&mut Thread) -> Wait,
    block: impl FnMut() -> c_int,
) -> c_int {
    let frame = unwind::here();
    entry::try_with(|thread| {
        let wait = wait(thread);
        post_from(Some(frame), thread, site, wait, is_timed);
        if !is_timed {
            watchdog::start();
        }
    });
    let end = || _ = entry::try_with(withdraw);
    let status = on_unwind(end, block);
    end();
    status
}

/// The runtime does a barrier's waiting itself. With more threads than parties, only the barrier knows
/// who meets whom, and glibc's does not tell.
pub fn await_phase(phase: &Phase) {
    while !is_over(phase) {
        lock::sleep_while(&phase.is_over, 0);
    }
}

pub fn is_over(phase: &Phase) -> bool {
    phase.is_over.load(Ordering::Acquire) != 0
}

/// Called by the last party to arrive.
pub fn end_phase(phase: &Phase) {
    phase.is_over.store(1, Ordering::Release);
    lock::wake(&phase.is_over, i32::MAX);
}
