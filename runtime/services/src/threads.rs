//! The threads that exist, from their creation until they are reaped, and the names of those that
//! reports may still mention.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, AtomicUsize, Ordering};

use libc::pthread_t;
use racewarden_detect::life;
use racewarden_detect::thread::{Thread as Detector, ThreadNumber};
use racewarden_store::stacks::StackId;
use racewarden_sys::lock::Mutex;
use racewarden_sys::rank;
use racewarden_sys::spin::Backoff;

use crate::deferred::Deferred;
use crate::signal_stack::Spares;
use crate::state::{Thread, ThreadInfo};
use crate::wait::Blocked;

pub static THREADS: Mutex<ThreadTable, { rank::THREAD_TABLE }> = Mutex::new(ThreadTable {
    records: BTreeMap::new(),
    known: BTreeMap::new(),
    handles: BTreeMap::new(),
    dying: Vec::new(),
    signal_stacks: Spares::new(),
});

/// How many of the program's threads have started and not ended.
pub(crate) static RUNNING: AtomicUsize = AtomicUsize::new(0);
static HAS_HAD_SEVERAL: AtomicBool = AtomicBool::new(false);

/// The watchdog's handle and the kernel's id for it. Each is 0 until it is known.
pub(crate) static WATCHDOG_HANDLE: AtomicU64 = AtomicU64::new(0);
pub(crate) static WATCHDOG_ID: AtomicI32 = AtomicI32::new(0);

/// Whether the process has ever had a second thread.
pub fn has_had_several() -> bool {
    HAS_HAD_SEVERAL.load(Ordering::Relaxed)
}

/// The kernel's id for the watchdog, or 0 if there is none.
pub(crate) fn watchdog_id() -> c_int {
    let mut backoff = Backoff::default();
    while WATCHDOG_HANDLE.load(Ordering::Acquire) != 0 && WATCHDOG_ID.load(Ordering::Relaxed) == 0 {
        backoff.wait();
    }
    WATCHDOG_ID.load(Ordering::Relaxed)
}

/// A thread that has not been reaped.
pub(crate) struct ThreadRecord {
    /// The thread has sole use of it while it runs.
    state: NonNull<Thread>,
    deferred: Rc<Deferred>,
    pub info: Arc<ThreadInfo>,
    pub handle: Option<pthread_t>,
    /// Where its creator wants the handle, or null.
    pub handle_slot: *mut pthread_t,
    pub stack: Range<usize>,
    pub signal_stack: Range<usize>,
    pub has_arrived: bool,
    pub detached: bool,
    /// The kernel's id for it, once it is exiting.
    pub exiting: Option<c_int>,
}

// SAFETY: the state and the list of signals are only touched through here once their thread runs no more.
unsafe impl Send for ThreadRecord {}

/// What a thread needs in order to take up its state.
#[derive(Clone, Copy)]
pub struct Launch {
    pub(crate) state: NonNull<Thread>,
    pub(crate) deferred: *const Deferred,
    pub(crate) number: ThreadNumber,
}

impl ThreadRecord {
    pub(crate) fn launch(&self) -> Launch {
        Launch {
            state: self.state,
            deferred: Rc::as_ptr(&self.deferred),
            number: self.info.number,
        }
    }
}

/// What is known of a thread, and the name that the program gave it.
pub type Named = (Arc<ThreadInfo>, Option<String>);

pub struct ThreadTable {
    pub(crate) records: BTreeMap<ThreadNumber, ThreadRecord>,
    known: BTreeMap<ThreadNumber, Named>,
    handles: BTreeMap<pthread_t, ThreadNumber>,
    /// Detached threads that are on their way out.
    dying: Vec<ThreadNumber>,
    pub(crate) signal_stacks: Spares,
}

/// Adds a thread that has yet to run.
///
/// # Safety
///
/// `handle_slot` is null, or can be written until the thread has its handle.
pub(crate) unsafe fn add(
    detector: Detector,
    origin: Option<(ThreadNumber, StackId)>,
    detached: bool,
    handle_slot: *mut pthread_t,
) -> Launch {
    let state = Thread::new(detector, origin);
    // SAFETY: the state is new.
    let info = Arc::clone(&unsafe { state.as_ref() }.info);
    HAS_HAD_SEVERAL.fetch_or(info.number != 0, Ordering::Relaxed);
    let mut table = THREADS.lock();
    table.known.insert(info.number, (Arc::clone(&info), None));
    let record = ThreadRecord {
        state,
        deferred: Rc::default(),
        info,
        handle: None,
        handle_slot,
        stack: 0..0,
        signal_stack: 0..0,
        has_arrived: false,
        detached,
        exiting: None,
    };
    let launch = record.launch();
    table.records.insert(launch.number, record);
    launch
}

impl ThreadTable {
    /// The threads that have not ended, in order of their numbers.
    pub fn running(&self) -> impl Iterator<Item = &ThreadInfo> {
        self.records
            .values()
            .filter(|it| it.exiting.is_none())
            .map(|it| &*it.info)
    }

    /// The kernel's id for each thread that has not ended, or 0 for one that has yet to run. Fibers are left
    /// out.
    pub(crate) fn kernel_threads(&self) -> Vec<c_int> {
        let is_thread = |it: &&ThreadRecord| {
            it.exiting.is_none() && (it.has_arrived || !it.handle_slot.is_null())
        };
        self.records
            .values()
            .filter(is_thread)
            .map(|it| it.info.slot.kernel_id())
            .collect()
    }

    pub fn named(&self, number: ThreadNumber) -> Option<&Named> {
        self.known.get(&number)
    }

    /// Tells whether the thread is known.
    pub(crate) fn set_name(&mut self, number: ThreadNumber, name: &str) -> bool {
        self.known
            .get_mut(&number)
            .map(|named| named.1 = Some(name.into()))
            .is_some()
    }

    /// The thread that `handle` stands for.
    pub fn number(&self, handle: pthread_t) -> Option<ThreadNumber> {
        self.handles.get(&handle).copied()
    }

    /// The thread whose stack or thread-local storage holds `address`.
    pub fn stack_owner(&self, address: usize) -> Option<ThreadNumber> {
        let mut records = self.records.values().rev();
        records
            .find(|it| it.stack.contains(&address))
            .map(|it| it.info.number)
    }

    /// Both the creator and the new thread call this, as either may be first to use the handle.
    pub(crate) fn set_handle(&mut self, number: ThreadNumber, handle: pthread_t) {
        if let Some(record) = self
            .records
            .get_mut(&number)
            .filter(|it| it.handle.is_none())
        {
            // SAFETY: `add` was promised that the slot can be written until now.
            if let Some(slot) = unsafe { record.handle_slot.as_mut() } {
                *slot = handle;
            }
            record.handle = Some(handle);
            self.handles.insert(handle, number);
        }
    }

    pub(crate) fn change(&mut self, number: ThreadNumber, change: impl FnOnce(&mut ThreadRecord)) {
        if let Some(record) = self.records.get_mut(&number) {
            let was_dying = record.detached && record.exiting.is_some();
            change(record);
            if !was_dying && record.detached && record.exiting.is_some() {
                self.dying.push(number);
            }
        }
    }

    /// In the child of a fork. The other threads' states are left alone, as they may have been in the
    /// middle of changing them.
    pub(crate) fn keep_only(&mut self, survivor: ThreadNumber) {
        // A fiber uses the list of signals of the thread that runs it.
        self.records
            .extract_if(.., |&number, _| number != survivor)
            .for_each(std::mem::forget);
        self.handles.retain(|_, number| *number == survivor);
        self.dying.clear();
    }

    fn remove(&mut self, number: ThreadNumber) -> Option<ThreadRecord> {
        let record = self.records.remove(&number)?;
        if let Some(handle) = record.handle.filter(|&it| self.number(it) == Some(number)) {
            self.handles.remove(&handle);
        }
        self.signal_stacks.put(record.signal_stack.clone());
        Some(record)
    }
}

/// Frees a thread's state, after `last_look` has seen it.
///
/// # Safety
///
/// The thread runs no more.
pub(crate) unsafe fn reap(
    reaper: &mut Detector,
    number: ThreadNumber,
    last_look: impl FnOnce(&mut Detector, &Detector),
) {
    let Some(record) = THREADS.lock().remove(number) else {
        return;
    };
    // SAFETY: the state came from a box, and its thread is done with it.
    let ended = unsafe { Box::from_raw(record.state.as_ptr()) }.detector;
    last_look(reaper, &ended);
    // SAFETY: the thread runs no more, and the record was the only other way to its state.
    let forgotten = unsafe { life::reap(reaper, ended, record.detached.then_some(record.stack)) };
    if let Some(number) = forgotten {
        THREADS.lock().known.remove(&number);
    }
}

/// Frees the detached threads that the kernel has no more.
pub(crate) fn reap_detached(reaper: &mut Detector) {
    let is_gone = |id: c_int| {
        let id = rustix::process::Pid::from_raw(id);
        rustix::process::getpriority_process(id) == Err(rustix::io::Errno::SRCH)
    };
    let gone: Vec<ThreadNumber> = {
        let ThreadTable { records, dying, .. } = &mut *THREADS.lock();
        dying
            .extract_if(.., |number| {
                records
                    .get(number)
                    .and_then(|it| it.exiting)
                    .is_none_or(is_gone)
            })
            .collect()
    };
    for number in gone {
        // SAFETY: the kernel does not know the thread.
        unsafe { reap(reaper, number, |_, _| {}) };
    }
}

/// The threads that have posted a wait, in order of their numbers.
pub(crate) fn blocked() -> Vec<Blocked> {
    let blocked = |info: &ThreadInfo| {
        Some(Blocked {
            number: info.number,
            state: info.slot.get()?,
            kernel_id: info.slot.kernel_id(),
        })
    };
    THREADS.lock().running().filter_map(blocked).collect()
}
