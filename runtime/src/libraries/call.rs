//! What a wrapper can say of its call.
//!
//! A library's locks and queues are known as annotated ones are: by a key of their own, which outlasts
//! plain writes to the address and never meets an atomic that lies there. Only freeing the memory, or
//! saying so, ends one.

use std::ops::Deref;

use racewarden_detect::ignore::{self, Ignored};
use racewarden_detect::objects::{self, annotation_key};
use racewarden_detect::{annotated, locks, sync};
use racewarden_engine::{LockMode, Storage};
use racewarden_services::blocking::blocked_on;
use racewarden_services::known::Instance;
use racewarden_services::state::Thread;
use racewarden_services::wait::Wait;
use racewarden_services::{entry, explore};
use racewarden_sys::arch::frames::on_unwind;
use racewarden_sys::arch::thunks::Target;
use racewarden_sys::arch::tls;

use crate::intercept::Call;

/// A call of a library's function, or of a callback.
#[derive(Clone, Copy)]
pub(super) struct Wrapped {
    call: Call,
    /// The address of the function.
    pub real: usize,
    pub library: &'static Instance,
}

impl Deref for Wrapped {
    type Target = Call;

    fn deref(&self) -> &Call {
        &self.call
    }
}

/// Runs `run`, and then `end`, even if an exception, a cancellation or `longjmp` leaves it.
pub(super) fn finally<R>(run: impl FnOnce() -> R, mut end: impl FnMut()) -> R {
    let (mut run, mut result) = (Some(run), None);
    on_unwind(&mut end, || {
        result = run.take().map(|run| run());
        0
    });
    end();
    result.expect("the call has returned")
}

impl Wrapped {
    /// # Safety
    ///
    /// The thread has just come through `stub`, from a thunk whose context is an [`Instance`].
    #[inline(always)]
    pub unsafe fn new(stub: extern "C" fn()) -> Self {
        // SAFETY: the caller's promise. Neither targets nor instances are freed.
        unsafe {
            let target = *(tls::target::get() as *const Target);
            Self {
                call: Call::new(stub),
                real: target.real,
                library: &*(target.context as *const Instance),
            }
        }
    }

    /// Whether the library has called its own function.
    pub fn is_internal(self) -> bool {
        self.library.extent.contains(&self.site.pc)
    }

    /// The address of one of the table's `helpers`, if this copy of the library has it. Calling that
    /// passes any wrapper by.
    pub fn helper(self, pattern: &str) -> Option<usize> {
        let mut helpers = self.library.helpers.iter();
        helpers.find(|it| it.0 == pattern).map(|it| it.1)
    }

    /// One of eight addresses that stand for this copy of the library.
    pub fn key(self, index: usize) -> usize {
        self.library.keys[index].as_ptr() as usize
    }

    /// All that the thread has done happens before later acquires of `object`, which is any number.
    pub fn releases(self, object: usize) {
        explore::write_point();
        self.with_thread(|thread, _| sync::release(thread, annotation_key(object)));
    }

    pub fn acquires(self, object: usize) {
        self.with_thread(|thread, _| sync::acquire(thread, annotation_key(object)));
    }

    /// Drops what has been released to `object`, whose address is about to stand for another.
    pub fn forgets(self, object: usize) {
        self.with_thread(|thread, _| objects::reset(thread, annotation_key(object)));
    }

    /// Runs `run` with this call on the stack, for the stacks of callbacks, allocations and waits.
    pub fn in_frame<R>(self, run: impl FnOnce() -> R) -> R {
        let depth = entry::try_with(|thread| self.push_frames(thread));
        let leave = |depth| entry::try_with(|thread| thread.fast().changing_calls().jump_to(depth));
        finally(run, || _ = depth.and_then(leave))
    }

    /// Gives the depth to go back to.
    fn push_frames(self, thread: &mut Thread) -> u32 {
        let calls = thread.fast().changing_calls();
        let depth = calls.depth() as u32;
        calls.push(self.site.pc);
        (self.site.frames().take(1)).for_each(|stub| calls.push(stub as usize));
        depth
    }

    /// Runs the code of a lock or a condition, which calls nothing of the program's. What it does to
    /// memory is not checked, and what it is made of orders nothing. If it blocks in the C library, it is
    /// waiting for `awaited`.
    pub fn hidden<R>(self, awaited: Option<(usize, LockMode)>, run: impl FnOnce() -> R) -> R {
        const BOTH: [Ignored; 2] = [Ignored::Accesses, Ignored::Synchronisation];
        let before = self.with_thread(|thread, site| {
            BOTH.into_iter()
                .for_each(|what| ignore::begin(thread, site, what));
            let outer = thread.awaited_lock;
            thread.awaited_lock = awaited.or(outer);
            (self.push_frames(thread), outer)
        });
        let leave = |(depth, outer)| {
            entry::try_with(|thread| {
                thread.fast().changing_calls().jump_to(depth);
                thread.awaited_lock = outer;
                BOTH.into_iter().for_each(|what| ignore::end(thread, what));
            })
        };
        finally(run, || _ = before.and_then(leave))
    }

    /// Runs `run`, and checks none of its accesses. What it orders is still ordered.
    pub fn unchecked<R>(self, run: impl FnOnce() -> R) -> R {
        let begun = self.with_thread(|thread, site| ignore::begin(thread, site, Ignored::Accesses));
        let end = |()| entry::try_with(|thread| ignore::end(thread, Ignored::Accesses));
        finally(run, || _ = begun.and_then(end))
    }

    /// Runs `block`, which waits for `wait` by means that the runtime does not see, such as a system call
    /// of its own. The wait may then be found to be part of a deadlock.
    pub fn blocks<R>(self, wait: Wait, is_timed: bool, block: impl FnOnce() -> R) -> R {
        let (mut block, mut result) = (Some(block), None);
        let run = || {
            result = block.take().map(|block| block());
            0
        };
        blocked_on(self.site, is_timed, |_| wait, run);
        result.expect("the call has returned")
    }

    /// What to give [`blocks`](Self::blocks) for a lock.
    pub fn wait_for_lock(self, lock: usize, mode: LockMode) -> Wait {
        let address = annotation_key(lock);
        Wait::Lock { address, mode }
    }

    /// `take` waits for the lock without a time limit, and does any blocking through the C library.
    pub fn locks<R>(self, lock: usize, mode: LockMode, take: impl FnOnce() -> R) -> R {
        explore::read_point();
        let result = self.hidden(Some((lock, mode)), take);
        self.locked(lock, mode, true);
        result
    }

    /// `take` tries the lock, perhaps for a time, and `has_it` tells from its result whether it won.
    pub fn tries<R: Copy>(
        self,
        lock: usize,
        mode: LockMode,
        take: impl FnOnce() -> R,
        has_it: impl FnOnce(R) -> bool,
    ) -> R {
        explore::read_point();
        let result = self.hidden(None, take);
        if has_it(result) {
            self.locked(lock, mode, false);
        }
        result
    }

    /// `give_up` unlocks.
    pub fn unlocks<R>(self, lock: usize, mode: LockMode, give_up: impl FnOnce() -> R) -> R {
        self.unlocking(lock, mode);
        self.hidden(None, give_up)
    }

    /// `wait` gives up the lock, waits on a condition and takes the lock again.
    pub fn waits_with<R>(self, lock: usize, mode: LockMode, wait: impl FnOnce() -> R) -> R {
        self.makes_monitor(lock);
        self.unlocking(lock, mode);
        finally(|| self.hidden(None, wait), || self.locked(lock, mode, true))
    }

    /// The lock goes with a condition, so it hands data over.
    pub fn makes_monitor(self, lock: usize) {
        self.with_thread(|thread, _| locks::make_monitor(thread, annotation_key(lock)));
    }

    /// Whether the call is a step of another, which runs it [hidden](Self::hidden).
    pub fn is_nested(self) -> bool {
        let is_hidden =
            self.with_thread(|thread, _| ignore::is_in(thread, Ignored::Synchronisation));
        is_hidden != Some(false)
    }

    /// Gives `real` to `wrapped`, or only runs it if the call [is nested](Self::is_nested).
    pub fn outermost<F: FnOnce() -> R, R>(self, real: F, wrapped: impl FnOnce(F) -> R) -> R {
        match self.is_nested() {
            true => real(),
            false => wrapped(real),
        }
    }

    /// `signal` wakes the waiters of a condition, which orders nothing.
    pub fn notifies<R>(self, signal: impl FnOnce() -> R) -> R {
        explore::write_point();
        self.with_thread(|thread, _| locks::notifies(thread));
        self.hidden(None, signal)
    }

    /// The thread has taken the lock. `waits` tells whether the attempt would have waited for good.
    pub fn locked(self, lock: usize, mode: LockMode, waits: bool) {
        self.with_thread(|thread, site| annotated::locked(thread, site, lock, mode, waits));
    }

    /// The thread is about to give up the lock.
    pub fn unlocking(self, lock: usize, mode: LockMode) {
        explore::write_point();
        self.with_thread(|thread, site| annotated::unlocking(thread, site, lock, mode));
    }

    /// How the thread holds the lock, if it does.
    pub fn held_mode(self, lock: usize) -> Option<LockMode> {
        let mode = self.with_thread(|thread, _| {
            let index = locks::index_of(thread, annotation_key(lock))?;
            Some(thread.state().held().get(index)?.mode)
        });
        mode.flatten()
    }

    /// A lock is initialised at `lock`. This counts as a write.
    pub fn creates(self, lock: usize) {
        self.with_thread(|thread, site| annotated::create(thread, site, lock, Storage::Unknown));
    }

    /// The lock is about to be destroyed. This counts as a write, and as a misuse if it is held.
    pub fn destroys(self, lock: usize) {
        self.with_thread(|thread, site| annotated::destroy(thread, site, lock, Storage::Unknown));
    }
}
