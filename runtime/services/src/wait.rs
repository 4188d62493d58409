//! What a blocked thread waits for.
//!
//! A thread posts that, and all that a report would need, before it blocks. The watchdog reads only
//! what is posted, and asks the kernel whether it is true.

use std::ffi::c_int;
use std::sync::atomic::{AtomicI32, Ordering};

use racewarden_detect::aliases;
use racewarden_detect::problem::Held;
use racewarden_detect::thread::ThreadNumber;
use racewarden_engine::LockMode;
use racewarden_store::stacks::StackId;
use racewarden_symbolize::Position;
use racewarden_sys::lock::Mutex;
use racewarden_sys::rank;
use smallvec::SmallVec;

/// What a thread waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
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

impl Wait {
    /// With the keys of its locks, as lists of held locks have them, in place of their addresses.
    pub(crate) fn with_lock_keys(mut self) -> Self {
        if let Self::Lock { address: lock, .. }
        | Self::Spin(lock)
        | Self::Condition {
            mutex: Some(lock), ..
        } = &mut self
        {
            *lock = aliases::key(*lock);
        }
        self
    }
}

#[derive(Clone)]
pub struct WaitState {
    pub wait: Wait,
    /// Whether the wait ends by itself.
    pub is_timed: bool,
    pub stack: StackId,
    /// A frame that lasts as long as the wait, if there is one.
    pub frame: Option<Position>,
    pub holds: SmallVec<[Held; 2]>,
    /// Tells one thread's waits apart.
    pub serial: u64,
}

/// Where a thread posts its wait.
#[derive(Default)]
pub struct WaitSlot {
    kernel_id: AtomicI32,
    state: Mutex<Option<WaitState>, { rank::WAIT_SLOT }>,
}

impl WaitSlot {
    /// The kernel's id for the thread, or 0 before it runs.
    pub fn kernel_id(&self) -> c_int {
        self.kernel_id.load(Ordering::Relaxed)
    }

    pub(crate) fn set_kernel_id(&self, id: c_int) {
        self.kernel_id.store(id, Ordering::Relaxed);
    }

    /// Posts `state`, or none, and gives the one that was there.
    pub(crate) fn replace(&self, state: Option<WaitState>) -> Option<WaitState> {
        std::mem::replace(&mut self.state.lock(), state)
    }

    pub(crate) fn get(&self) -> Option<WaitState> {
        self.state.lock().clone()
    }
}

/// A thread that has posted a wait.
pub(crate) struct Blocked {
    pub number: ThreadNumber,
    pub state: WaitState,
    pub kernel_id: c_int,
}
