//! Threads that are blocked, and the watchdog that finds when they are so for good.
//!
//! A thread posts what it waits for, and all that a report would need, before it blocks. The
//! watchdog reads only those notices, and asks the kernel whether they are true.

mod deadlock;
mod dog;
pub(crate) mod kernel;
mod snapshot;

use std::ffi::c_int;
use std::sync::atomic::AtomicI32;

use racewarden_engine::LockMode;
use racewarden_report::raw::ThreadNumber;
use smallvec::SmallVec;

pub(crate) use deadlock::report_cycle_among;
pub(crate) use dog::{forked, own_thread, start, thread_ended, thread_started};
pub(crate) use snapshot::{install as take_snapshots, signal as snapshot_signal};

use crate::arch::frames::on_unwind;
use crate::locks::Held;
use crate::stacks::{Site, StackId};
use crate::sys::lock::Mutex;
use crate::thread::Thread;

/// What a thread waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    Lock {
        address: usize,
        mode: LockMode,
    },
    /// A spin lock. The thread does not sleep.
    Spin(usize),
    Join(ThreadNumber),
    Condition {
        address: usize,
        mutex: Option<usize>,
    },
    Semaphore(usize),
    Barrier(usize),
    Futex(usize),
    /// It was stopped for a snapshot.
    Nothing,
}

#[derive(Clone)]
pub(crate) struct Notice {
    pub wait: Wait,
    /// Whether the wait ends by itself.
    pub is_timed: bool,
    pub stack: StackId,
    pub holds: SmallVec<[Held; 2]>,
    /// Tells one thread's notices apart.
    serial: u64,
}

/// Where a thread posts its notice.
#[derive(Default)]
pub(crate) struct Board {
    /// The kernel's id for the thread, once it runs.
    pub kernel_id: AtomicI32,
    notice: Mutex<Option<Notice>>,
}

impl Board {
    /// Posts `notice`, or none, and gives the one that was there.
    pub(crate) fn replace(&self, notice: Option<Notice>) -> Option<Notice> {
        std::mem::replace(&mut self.notice.lock(), notice)
    }

    /// The thread that this one is joining.
    pub(crate) fn awaited_thread(&self) -> Option<ThreadNumber> {
        match self.notice.lock().as_ref()?.wait {
            Wait::Join(number) => Some(number),
            _ => None,
        }
    }
}

/// A thread with a notice.
pub(crate) struct Blocked {
    pub number: ThreadNumber,
    pub notice: Notice,
    kernel_id: c_int,
}

impl Thread {
    /// The thread is not blocked.
    pub(crate) fn withdraw_notice(&mut self) {
        *self.identity.board.notice.lock() = None;
    }

    fn post(&mut self, site: Site, wait: Wait, is_timed: bool) {
        self.finish_rust_call();
        self.drop_disowned_locks();
        self.notices += 1;
        let notice = Notice {
            wait: self.true_wait(wait),
            is_timed,
            stack: self.stack_id(site),
            holds: self.log.holds().iter().copied().collect(),
            serial: self.notices,
        };
        *self.identity.board.notice.lock() = Some(notice);
    }
}

/// Runs `block`, which waits for what `wait` says.
pub(crate) fn blocked_on(
    site: Site,
    is_timed: bool,
    wait: impl FnOnce(&mut Thread) -> Wait,
    block: impl FnMut() -> c_int,
) -> c_int {
    Thread::try_with(|thread| {
        let wait = wait(thread);
        thread.post(site, wait, is_timed);
        if !is_timed {
            dog::start();
        }
    });
    let withdraw = || _ = Thread::try_with(Thread::withdraw_notice);
    let status = on_unwind(withdraw, block);
    withdraw();
    status
}
