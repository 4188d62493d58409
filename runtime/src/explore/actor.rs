//! A thread of the operating system, as the scheduler parks and wakes it.

use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, Ordering};

use racewarden_report::raw::ThreadNumber;
use rustix::io::Errno;
use rustix::thread::futex;
use rustix::time::Timespec;

use crate::arch::tls;
use crate::sys::lock;

/// The thread's word once the scheduler is done with it. What it does from then on is not controlled.
const GONE: usize = 1;

/// What a signal handler does to a wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnSignal {
    Continue,
    /// It ends, unless the handler has `SA_RESTART`.
    EndOrRestart,
    End,
}

/// The part of a thread's state that is read without the scheduler's lock. It is never freed.
#[derive(Default)]
pub(super) struct Actor {
    pub number: ThreadNumber,
    kernel_id: AtomicI32,
    handle: AtomicU64,
    /// 1 from when it is given the turn until it takes it up.
    turn: AtomicU32,
    /// It is in the scheduler's code, or parked. Only a signal handler can run on it then.
    is_inside: AtomicBool,
    /// It has lost the turn while it ran code that takes no steps.
    pub is_outside: AtomicBool,
}

impl Actor {
    /// Makes the calling thread an actor. It is busy.
    pub(super) fn begin(number: ThreadNumber) -> &'static Self {
        let actor = Box::leak(Box::new(Self {
            number,
            ..Self::default()
        }));
        actor.note_ids();
        tls::actor::set(std::ptr::from_ref(actor) as usize);
        actor
    }

    /// Called by the actor's own thread.
    pub(super) fn note_ids(&self) {
        let id = rustix::thread::gettid().as_raw_nonzero().get();
        self.kernel_id.store(id, Ordering::Relaxed);
        // SAFETY: `pthread_self` has no precondition.
        self.handle
            .store(unsafe { libc::pthread_self() }, Ordering::Relaxed);
    }

    /// The calling thread is an actor no more.
    pub(super) fn end() {
        tls::actor::set(GONE);
    }

    /// Whether the calling thread has never been an actor.
    pub(super) fn is_new() -> bool {
        tls::actor::get() == 0
    }

    pub(super) fn current() -> Option<&'static Self> {
        let word = tls::actor::get();
        // SAFETY: any other word is the address of an actor, and those are never freed.
        (word > GONE).then(|| unsafe { &*(word as *const Self) })
    }

    pub(super) fn kernel_id(&self) -> c_int {
        self.kernel_id.load(Ordering::Relaxed)
    }

    pub(super) fn handle(&self) -> libc::pthread_t {
        self.handle.load(Ordering::Relaxed)
    }

    pub(super) fn is_inside(&self) -> bool {
        self.is_inside.load(Ordering::SeqCst)
    }

    /// Runs `task` as the scheduler's code, unless a signal handler has interrupted that.
    pub(super) fn inside<R>(&self, task: impl FnOnce() -> R) -> Option<R> {
        if self.is_inside.swap(true, Ordering::SeqCst) {
            return None;
        }
        let result = task();
        self.is_inside.store(false, Ordering::SeqCst);
        Some(result)
    }

    pub(super) fn give_turn(&self) {
        self.turn.store(1, Ordering::Release);
        if !Self::current().is_some_and(|own| std::ptr::eq(own, self)) {
            lock::wake(&self.turn, 1);
        }
    }

    /// Parks the calling thread until it has the turn, or else until a signal ends its wait.
    pub(super) fn park(&self, on_signal: OnSignal) -> bool {
        // The kernel restarts no wait that has a time limit.
        const AGES: Timespec = Timespec {
            tv_sec: 1 << 24,
            tv_nsec: 0,
        };
        let limit = (on_signal == OnSignal::End).then_some(&AGES);
        while self.turn.swap(0, Ordering::Acquire) == 0 {
            let outcome = futex::wait(&self.turn, futex::Flags::PRIVATE, 0, limit);
            if outcome == Err(Errno::INTR) && on_signal != OnSignal::Continue {
                return false;
            }
        }
        true
    }
}
