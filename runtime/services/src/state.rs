//! A thread's whole state: the detector's, and what the services keep beside it.

use std::ffi::c_int;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::{Arc, OnceLock};

use racewarden_detect::thread::{Fast, Thread as Detector, ThreadNumber};
use racewarden_engine::LockMode;
use racewarden_engine::time::Epoch;
use racewarden_store::stacks::StackId;
use racewarden_sys::arch::tls;

use crate::boost_locks::BoostLocks;
use crate::headers::Headers;
use crate::min_max::MinMax;
use crate::openmp::OpenMp;
use crate::rust_locks::RustLocks;
use crate::wait::WaitSlot;

/// What any thread may know of another.
pub struct ThreadInfo {
    pub number: ThreadNumber,
    /// Who created it, and where.
    pub origin: Option<(ThreadNumber, StackId)>,
    /// The stack of its creation with the calls that led into a prebuilt library, if one created it.
    pub(crate) unwound_origin: OnceLock<Vec<u64>>,
    pub slot: WaitSlot,
}

/// The state of a thread or a fiber. Only [`entry`](crate::entry) hands out the calling thread's.
#[repr(C)]
pub struct Thread {
    pub(crate) detector: Detector,
    pub(crate) rust_locks: RustLocks,
    pub(crate) min_max: MinMax,
    pub(crate) openmp: OpenMp,
    pub(crate) headers: Headers,
    pub(crate) info: Arc<ThreadInfo>,
    /// The signal whose handler has interrupted the thread at an arbitrary point, or 0.
    pub handling: c_int,
    /// The annotated lock that it is about to take. A call that blocks is waiting for that.
    pub awaited_lock: Option<(usize, LockMode)>,
    /// Whether it is in a library's lock that is only a shell around a POSIX one. The shell stands for both.
    pub is_in_lock_shell: bool,
    /// The record of the last call of a named library that was unwound. The unwinder still reads it.
    pub unwound_call: Option<Box<dyn std::any::Any>>,
    /// The last epoch in which it has read the locale.
    pub locale_read: Epoch,
    /// The `QThread` that it is the end of, and the private part of that.
    pub ending_qthread: Option<(usize, usize)>,
    boost_locks: BoostLocks,
    /// How many waits it has posted.
    pub(crate) waits: u64,
    /// `tls::cleanup` of a fiber that is not running.
    pub(crate) suspended_cleanup: usize,
}

impl Thread {
    /// The OpenMP tasks that the thread is in, and the state that their steps change.
    pub fn openmp(&mut self) -> (&mut OpenMp, &mut Detector) {
        (&mut self.openmp, &mut self.detector)
    }

    /// A state that is leaked from a box.
    pub(crate) fn new(
        detector: Detector,
        origin: Option<(ThreadNumber, StackId)>,
    ) -> NonNull<Self> {
        let info = Arc::new(ThreadInfo {
            number: detector.number(),
            origin,
            unwound_origin: OnceLock::new(),
            slot: WaitSlot::default(),
        });
        let thread = Self {
            detector,
            rust_locks: RustLocks::default(),
            min_max: MinMax::default(),
            openmp: OpenMp::default(),
            headers: Headers::default(),
            info,
            handling: 0,
            awaited_lock: None,
            is_in_lock_shell: false,
            unwound_call: None,
            locale_read: Epoch::NEVER,
            ending_qthread: None,
            boost_locks: BoostLocks::default(),
            waits: 0,
            suspended_cleanup: 0,
        };
        NonNull::from(Box::leak(Box::new(thread)))
    }

    /// Its calls of Boost's locks, and the state that they change.
    pub fn boost_locks(&mut self) -> (&mut BoostLocks, &mut Detector) {
        (&mut self.boost_locks, &mut self.detector)
    }

    /// Makes `this` the calling thread's state, with the thread in the runtime.
    ///
    /// # Safety
    ///
    /// No other thread runs with the state, and no reference to it is alive.
    pub(crate) unsafe fn make_current(this: NonNull<Self>) {
        // SAFETY: the caller's promise.
        let thread = unsafe { this.as_ref() };
        thread.fast().in_runtime.set(true);
        tls::thread::set(this.as_ptr() as usize);
        Fast::make_current(Some(thread.fast()));
        thread.rust_locks.update_pending();
    }
}

impl Deref for Thread {
    type Target = Detector;

    #[inline(always)]
    fn deref(&self) -> &Detector {
        &self.detector
    }
}

impl DerefMut for Thread {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Detector {
        &mut self.detector
    }
}

/// Makes the calling thread one of the runtime's own for good: always in the runtime, and on no list.
pub(crate) fn stand_aside() {
    // SAFETY: the state is new.
    unsafe { Thread::make_current(Thread::new(racewarden_detect::life::unchecked(), None)) };
}

/// Whether the caller is the child of a `vfork`, which runs with its parent's thread-locals.
#[inline]
pub fn is_vfork_child() -> bool {
    tls::vfork_child::get() != 0
}
