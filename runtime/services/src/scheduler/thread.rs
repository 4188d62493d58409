//! A thread of the operating system, as the scheduler parks and wakes it.

use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64, Ordering};

use racewarden_detect::thread::ThreadNumber;
use racewarden_sys::arch::tls;
use racewarden_sys::pending::Pending;
use racewarden_sys::{lock, os};
use rustix::io::Errno;
use rustix::thread::futex;

use super::Woke;

/// The thread's word once the scheduler is done with it. What it does from then on is not controlled.
const GONE: usize = 1;

/// The bits of the word on which a thread is parked.
const RUN_TOKEN: u32 = 1;
const SIGNAL: u32 = 2;

/// The part of a thread's state that is read without the scheduler's lock. It is never freed.
#[derive(Default)]
pub(crate) struct ScheduledThread {
    pub number: ThreadNumber,
    kernel_id: AtomicI32,
    handle: AtomicU64,
    /// `RUN_TOKEN` from when it is given the run token until it takes it up.
    word: AtomicU32,
    /// It is in the scheduler's code, or parked. It is in the runtime then, so signal handlers wait.
    is_inside: AtomicBool,
    is_parked: AtomicBool,
    /// It has lost the run token while it ran code that takes no steps.
    pub is_outside: AtomicBool,
}

impl ScheduledThread {
    /// Makes the calling thread a scheduled thread. It is in the runtime.
    pub(crate) fn begin(number: ThreadNumber) -> &'static Self {
        let scheduled = Box::leak(Box::new(Self {
            number,
            ..Self::default()
        }));
        scheduled.note_ids();
        tls::scheduled::set(std::ptr::from_ref(scheduled) as usize);
        scheduled
    }

    /// Called by the thread's own thread.
    pub(crate) fn note_ids(&self) {
        let id = os::kernel_id();
        self.kernel_id.store(id, Ordering::Relaxed);
        // SAFETY: `pthread_self` has no precondition.
        self.handle
            .store(unsafe { libc::pthread_self() }, Ordering::Relaxed);
    }

    /// The calling thread is a scheduled thread no more.
    pub(crate) fn end() {
        tls::scheduled::set(GONE);
    }

    /// Whether the calling thread has never been a scheduled thread.
    pub(crate) fn is_new() -> bool {
        tls::scheduled::get() == 0
    }

    pub(crate) fn current() -> Option<&'static Self> {
        let word = tls::scheduled::get();
        // SAFETY: any other word is the address of a scheduled thread, and those are never freed.
        (word > GONE).then(|| unsafe { &*(word as *const Self) })
    }

    pub(crate) fn kernel_id(&self) -> c_int {
        self.kernel_id.load(Ordering::Relaxed)
    }

    pub(crate) fn handle(&self) -> libc::pthread_t {
        self.handle.load(Ordering::Relaxed)
    }

    pub(crate) fn is_inside(&self) -> bool {
        self.is_inside.load(Ordering::SeqCst)
    }

    pub(crate) fn is_parked(&self) -> bool {
        self.is_parked.load(Ordering::Relaxed)
    }

    /// Runs `task` as the scheduler's code.
    pub(crate) fn inside<R>(&self, task: impl FnOnce() -> R) -> R {
        self.is_inside.store(true, Ordering::SeqCst);
        let result = task();
        self.is_inside.store(false, Ordering::SeqCst);
        result
    }

    pub(crate) fn give_token(&self) {
        self.word.fetch_or(RUN_TOKEN, Ordering::Release);
        if !Self::current().is_some_and(|own| std::ptr::eq(own, self)) {
            lock::wake(&self.word, 1);
        }
    }

    /// A signal has been put aside for the calling thread. If it is parked, the change of its word
    /// keeps the kernel from restarting the wait unnoticed.
    pub(crate) fn note_signal(&self) {
        self.word.fetch_or(SIGNAL, Ordering::Relaxed);
    }

    /// Parks the calling thread until it has the run token. If it `heeds_signals`, it returns early for
    /// one, and tells how that ends a wait.
    pub(crate) fn park(&self, heeds_signals: bool) -> Result<(), Woke> {
        let mut woke = Woke::Restarted;
        while self.word.swap(0, Ordering::Acquire) & RUN_TOKEN == 0 {
            if heeds_signals && Pending::Signals.is_set() {
                return Err(woke);
            }
            self.is_parked.store(true, Ordering::Relaxed);
            if futex::wait(&self.word, futex::Flags::PRIVATE, 0, None) == Err(Errno::INTR) {
                woke = Woke::Interrupted;
            }
            self.is_parked.store(false, Ordering::Relaxed);
        }
        Ok(())
    }
}
