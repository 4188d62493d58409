//! A thread's end, and what the others make of it.

use std::ffi::c_void;
use std::sync::atomic::{AtomicU32, Ordering};

use racewarden_report::raw::ThreadNumber;

use super::Thread;
use super::life::kernel_id;
use super::registry::{REGISTRY, Registry};
use crate::record::Op;
use crate::{explore, report, watch};

/// The key whose destructor tells of a thread's end.
static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

/// How often glibc goes through the keys' destructors: `PTHREAD_DESTRUCTOR_ITERATIONS`.
const DESTRUCTOR_ROUNDS: usize = 4;

/// Called once, at the start.
pub(super) fn watch_for_ends() {
    let mut key = 0;
    // SAFETY: `key` is writable.
    if unsafe { libc::pthread_key_create(&mut key, Some(exiting)) } != 0 {
        report::fatal("cannot make a thread-specific key");
    }
    EXIT_KEY.store(key, Ordering::Relaxed);
}

pub(super) fn watch_for_own_end() {
    call_at_exit(DESTRUCTOR_ROUNDS);
}

/// Has [`exiting`] called with `rounds`, which is not 0, when the calling thread ends.
fn call_at_exit(rounds: usize) {
    // SAFETY: the key exists, and its value is only ever a number.
    unsafe { libc::pthread_setspecific(EXIT_KEY.load(Ordering::Relaxed), rounds as *const c_void) };
}

impl Thread {
    fn come_after_all(&mut self, registry: &mut Registry) {
        self.record_op(Op::Outlive, 0);
        registry.ids.leave_only(&mut self.clocks);
        self.locks
            .change_clocks(|clocks| registry.ids.leave_only(clocks));
    }
}

/// The destructor of `EXIT_KEY`. It waits for the last round, so that the program's come first.
unsafe extern "C" fn exiting(rounds: *mut c_void) {
    if rounds as usize > 1 {
        return call_at_exit(rounds as usize - 1);
    }
    super::fiber::go_home();
    explore::changes();
    Thread::try_with(|thread| {
        thread.check_regions();
        thread.abandon_locks();
        REGISTRY.lock().change_life(thread.identity.number, |life| {
            life.exiting = Some(kernel_id())
        });
        if watch::thread_ended() {
            // The exit handlers will run on this thread, once every other has ended.
            thread.come_after_all(&mut REGISTRY.lock());
        }
    });
    if explore::is_on() {
        explore::thread_ends();
    }
}

/// Reports the threads that have ended and that nobody has joined or detached.
pub(crate) fn report_leaks() {
    let registry = REGISTRY.lock();
    let leaked = registry
        .lives
        .values()
        .filter(|life| !life.detached && life.exiting.is_some());
    let leaked: Vec<_> = leaked
        .filter_map(|life| Some((life.identity.number, life.identity.origin?.1)))
        .collect();
    let joins: Vec<_> = registry
        .running()
        .filter_map(|identity| identity.board.awaited_thread())
        .collect();
    drop(registry);
    for (number, started_at) in leaked
        .into_iter()
        .filter(|(number, _)| !joins.contains(number))
    {
        report::thread_leak(number, started_at);
    }
}

/// # Safety
///
/// A join of the thread has succeeded.
pub(crate) unsafe fn joined(joiner: &mut Thread, number: ThreadNumber) {
    let mut registry = REGISTRY.lock();
    if registry.lives.contains_key(&number) {
        joiner.record_thread(Op::Join, number, crate::stacks::StackId::ROOT);
    }
    // SAFETY: a thread that has been joined runs no more.
    if let Some(ended) = unsafe { registry.bury(number, &mut joiner.heap) } {
        joiner.clocks.join(&ended.clocks);
        joiner.locks.join(&ended.locks);
        if registry.lives.len() == 1 {
            registry.forget_histories_seen_by(&joiner.clocks);
        }
        drop(registry);
    }
}

pub(crate) fn detached(number: ThreadNumber) {
    REGISTRY
        .lock()
        .change_life(number, |life| life.detached = true);
}

/// In the child of a fork, all that the other threads did is past. Their state is left alone, as
/// they may have been in the middle of changing it.
pub(crate) fn forked(survivor: &mut Thread) {
    let mut registry = REGISTRY.lock();
    let own = survivor.identity.number;
    registry.lives.retain(|&number, _| number == own);
    registry.handles.retain(|_, number| *number == own);
    registry.dying.clear();
    survivor.come_after_all(&mut registry);
    survivor.leave_shared_locks_to_parent();
    survivor
        .identity
        .board
        .kernel_id
        .store(kernel_id(), Ordering::Relaxed);
}
