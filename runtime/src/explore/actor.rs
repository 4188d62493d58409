//! A thread of the operating system, as the scheduler parks and wakes it.

use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, Ordering};

use racewarden_report::raw::ThreadNumber;
use rustix::io::Errno;
use rustix::thread::futex;

use super::scheduler::Woke;
use crate::arch::tls;
use crate::sys::lock;

/// The thread's word once the scheduler is done with it. What it does from then on is not controlled.
const GONE: usize = 1;

/// The bits of the word on which a thread is parked.
const TURN: u32 = 1;
const SIGNAL: u32 = 2;

/// The part of a thread's state that is read without the scheduler's lock. It is never freed.
#[derive(Default)]
pub(super) struct Actor {
    pub number: ThreadNumber,
    kernel_id: AtomicI32,
    handle: AtomicU64,
    /// `TURN` from when it is given the turn until it takes it up.
    turn: AtomicU32,
    /// It is in the scheduler's code, or parked. It is busy then, so signal handlers wait.
    is_inside: AtomicBool,
    is_parked: AtomicBool,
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

    pub(super) fn is_parked(&self) -> bool {
        self.is_parked.load(Ordering::Relaxed)
    }

    /// Runs `task` as the scheduler's code.
    pub(super) fn inside<R>(&self, task: impl FnOnce() -> R) -> R {
        self.is_inside.store(true, Ordering::SeqCst);
        let result = task();
        self.is_inside.store(false, Ordering::SeqCst);
        result
    }

    pub(super) fn give_turn(&self) {
        self.turn.fetch_or(TURN, Ordering::Release);
        if !Self::current().is_some_and(|own| std::ptr::eq(own, self)) {
            lock::wake(&self.turn, 1);
        }
    }

    /// A signal has been put aside for the calling thread. If it is parked, the change of its word
    /// keeps the kernel from restarting the wait unnoticed.
    pub(super) fn note_signal(&self) {
        self.turn.fetch_or(SIGNAL, Ordering::Relaxed);
    }

    /// Parks the calling thread until it has the turn. If it `heeds_signals`, it returns early for
    /// one, and tells how that ends a wait.
    pub(super) fn park(&self, heeds_signals: bool) -> Result<(), Woke> {
        let mut woke = Woke::Restarted;
        while self.turn.swap(0, Ordering::Acquire) & TURN == 0 {
            if heeds_signals && tls::deferred::get() != 0 {
                return Err(woke);
            }
            self.is_parked.store(true, Ordering::Relaxed);
            if futex::wait(&self.turn, futex::Flags::PRIVATE, 0, None) == Err(Errno::INTR) {
                woke = Woke::Interrupted;
            }
            self.is_parked.store(false, Ordering::Relaxed);
        }
        Ok(())
    }
}
