//! The threads that exist, from their creation until they are retired.

use std::ffi::c_int;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use racewarden_engine::Stamp;
use racewarden_report::raw::ThreadNumber;

use super::Thread;
use super::registry::{Identity, REGISTRY, Registry};
use crate::{heap, shadow};

static HAS_HAD_COMPANY: AtomicBool = AtomicBool::new(false);

/// Whether the process has ever had a second thread.
pub(crate) fn has_had_company() -> bool {
    HAS_HAD_COMPANY.load(Ordering::Relaxed)
}

/// A thread that has not been retired.
pub(super) struct Life {
    /// Leaked from a box. The thread has sole use of it while it runs.
    pub state: NonNull<Thread>,
    pub handle: Option<libc::pthread_t>,
    /// Where its creator wants the handle, or null.
    pub handle_slot: *mut libc::pthread_t,
    pub stack: Range<usize>,
    pub signal_stack: Range<usize>,
    pub has_arrived: bool,
    pub detached: bool,
    /// The kernel's id for it, once it is exiting.
    pub exiting: Option<c_int>,
    pub identity: Arc<Identity>,
}

// SAFETY: the state is only touched through here once its thread runs no more.
unsafe impl Send for Life {}

impl Registry {
    pub(super) fn add_life(
        &mut self,
        thread: Box<Thread>,
        detached: bool,
        handle_slot: *mut libc::pthread_t,
    ) -> NonNull<Thread> {
        let (number, identity) = (thread.identity.number, Arc::clone(&thread.identity));
        let state = NonNull::from(Box::leak(thread));
        let life = Life {
            state,
            handle: None,
            handle_slot,
            stack: 0..0,
            signal_stack: 0..0,
            has_arrived: false,
            detached,
            exiting: None,
            identity,
        };
        self.lives.insert(number, life);
        if number != 0 {
            HAS_HAD_COMPANY.store(true, Ordering::Relaxed);
        }
        state
    }

    /// The threads that have not ended, in order of their numbers.
    pub(crate) fn running(&self) -> impl Iterator<Item = &Identity> {
        self.lives
            .values()
            .filter(|life| life.exiting.is_none())
            .map(|life| &*life.identity)
    }

    /// Both the creator and the new thread call this, as either may be first to use the handle.
    pub(super) fn set_handle(&mut self, number: ThreadNumber, handle: libc::pthread_t) {
        if let Some(life) = self
            .lives
            .get_mut(&number)
            .filter(|life| life.handle.is_none())
        {
            // SAFETY: the creator has not returned and the thread has not begun its routine, so
            // the program still lends the slot.
            if let Some(slot) = unsafe { life.handle_slot.as_mut() } {
                *slot = handle;
            }
            life.handle = Some(handle);
            self.handles.insert(handle, number);
        }
    }

    pub(super) fn change_life(&mut self, number: ThreadNumber, change: impl FnOnce(&mut Life)) {
        if let Some(life) = self.lives.get_mut(&number) {
            let was_dying = life.detached && life.exiting.is_some();
            change(life);
            if !was_dying && life.detached && life.exiting.is_some() {
                self.dying.push(number);
            }
        }
    }

    /// Retires a thread, and gives `heir` the blocks that it freed last.
    ///
    /// # Safety
    ///
    /// The thread runs no more.
    pub(super) unsafe fn bury(
        &mut self,
        number: ThreadNumber,
        heir: &mut heap::Cache,
    ) -> Option<Box<Thread>> {
        let life = self.lives.remove(&number)?;
        if let Some(handle) = life
            .handle
            .filter(|&handle| self.number(handle) == Some(number))
        {
            self.handles.remove(&handle);
        }
        // SAFETY: the state came from a box, and its thread is done with it.
        let mut thread = unsafe { Box::from_raw(life.state.as_ptr()) };
        let idle = life.detached && self.has_left_nothing(&thread, &life.stack);
        self.retire(&mut thread, idle);
        self.signal_stacks.put(life.signal_stack);
        heir.inherit(&mut thread.heap);
        Some(thread)
    }

    /// Whether nothing remains of what an ended thread did after its last release, which no other
    /// thread can ever see. What it did to its stack, or to memory that is gone, does not count.
    fn has_left_nothing(&mut self, thread: &Thread, stack: &Range<usize>) -> bool {
        const MOST_BYTES: usize = 4096;
        let last = thread.clocks.stamp();
        let is_gone = |bytes: Range<usize>| {
            stack.contains(&bytes.start)
                || bytes.len() <= MOST_BYTES
                    && !shadow::words_of(bytes).any(|(word, _)| word.may_have(last))
        };
        let mut tail = || self.term(last)?.history.tail(last.epoch());
        thread.last_allocation != last
            && !thread.locks.is_analysed()
            && (thread.log.last_epoch() != last.epoch()
                || tail().is_some_and(|tail| tail.into_iter().all(is_gone)))
    }

    /// Retires the detached threads that the kernel has no more, and gives the strays among them.
    #[must_use]
    pub(super) fn bury_detached(&mut self, heir: &mut heap::Cache) -> Vec<Stamp> {
        let mut strays = Vec::new();
        for number in std::mem::take(&mut self.dying) {
            if self
                .lives
                .get(&number)
                .and_then(|life| life.exiting)
                .is_some_and(is_running)
            {
                self.dying.push(number);
            } else {
                // SAFETY: the kernel does not know the thread.
                let ended = unsafe { self.bury(number, heir) };
                strays.extend(ended.and_then(|ended| ended.locks.as_stray()));
            }
        }
        strays
    }
}

pub(super) fn kernel_id() -> c_int {
    rustix::thread::gettid().as_raw_nonzero().get()
}

fn is_running(kernel_id: c_int) -> bool {
    let id = rustix::process::Pid::from_raw(kernel_id);
    rustix::process::getpriority_process(id) != Err(rustix::io::Errno::SRCH)
}

impl Thread {
    /// Takes a new id, as the old one has no epochs left.
    #[cold]
    pub(super) fn rename(&mut self) {
        let mut registry = REGISTRY.lock();
        let start = registry.take_id(&mut self.clocks);
        self.clocks.rename(start);
        self.locks.change_clocks(|clocks| clocks.rename(start));
        self.log
            .move_to(registry.start_term(start, self.identity.number));
    }
}
