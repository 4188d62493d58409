//! The waits that the scheduler does for the program.
//!
//! A lock or a semaphore is still the C library's own: a thread tries it, and if it is busy waits
//! here to try again. A condition or a futex has its waiters here and nowhere else.
//!
//! Each function gives `None` if the real one must do the waiting: the caller is not under control,
//! or another process may share the object. So whoever wakes must wake real waiters too.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicU32, Ordering};

use libc::{EINTR, ETIMEDOUT, timespec};
use racewarden_detect::thread::ThreadNumber;
use racewarden_store::blocks::Block;
use racewarden_store::stacks::Site;
use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::signals::with_signals_blocked;
use racewarden_sys::{modules, os};

use super::steps::{end_wait, in_runtime, wait};
use super::{Step, is_on, step};
use crate::entry;
use crate::scheduler::clock::{self, Nanos};
use crate::scheduler::thread::ScheduledThread;
use crate::scheduler::{self, ANY_BITS, Awaited, Key, Scheduler, Woke, trail};
use crate::state::Thread;

type Deadline = Option<Nanos>;

unsafe extern "C" {
    fn pthread_testcancel();
    fn pthread_rwlock_timedrdlock(lock: *mut c_void, deadline: *const timespec) -> c_int;
    fn pthread_rwlock_timedwrlock(lock: *mut c_void, deadline: *const timespec) -> c_int;
}

/// Acts on a request to cancel the thread, by unwinding.
fn test_cancel() {
    // SAFETY: only cancellation points call this, and they own nothing.
    unsafe { pthread_testcancel() }
}

/// Turns an error number, or 0, into the result of a function that sets `errno`.
pub fn with_errno(error: c_int) -> c_int {
    if error != 0 {
        os::set_errno(error);
    }
    -c_int::from(error != 0)
}

fn is_shared(address: usize) -> bool {
    let look_up = || {
        let page = address / PAGE_BYTES;
        let known = scheduler::lock().shared_pages.get(&page).copied();
        known.unwrap_or_else(|| {
            let mut shared = Vec::new();
            with_signals_blocked(|| shared = modules::shared_memory().unwrap_or_default());
            let is_shared = shared.iter().any(|bytes| bytes.contains(&address));
            scheduler::lock().shared_pages.insert(page, is_shared);
            is_shared
        })
    };
    in_runtime(|| Block::holding(address).is_none() && look_up()).unwrap_or(true)
}

/// Comes before a call that may change nothing, such as an attempt to lock.
#[inline(always)]
pub fn read_point() {
    _ = is_on() && step(Step::Looks);
}

/// Comes before a call that other threads can tell from.
#[inline(always)]
pub fn write_point() {
    _ = is_on() && step(Step::Changes);
}

/// Tells whether the scheduler has dealt with the yield.
#[inline(always)]
pub fn yields() -> bool {
    is_on() && step(Step::Yields)
}

#[cold]
fn wake(key: Key, most: usize) {
    in_runtime(|| scheduler::lock().wake(most, |awaited| awaited.key == key));
}

/// Follows an unlock.
#[inline(always)]
pub fn unlocked(lock: usize) {
    if is_on() {
        wake(Key::Lock(lock), usize::MAX);
    }
}

/// Wakes up to `most` of those who wait on a condition, a semaphore or the like.
#[inline(always)]
pub fn notify(object: usize, most: usize) {
    if is_on() {
        wake(Key::Object(object), most);
    }
}

/// A lock, and how it is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    Mutex,
    Writer,
    Reader { yields_to_writers: bool },
    Spin,
}

impl Wanted {
    const WRITER_BIT: u32 = 1;

    /// Gives `ETIMEDOUT` if the lock is busy. Unlike a try, a time limit that has passed gives every
    /// other error of the call that waits.
    ///
    /// # Safety
    ///
    /// `lock` is such a lock.
    unsafe fn attempt(self, lock: *mut c_void, scheduler: &Scheduler) -> c_int {
        const PAST: timespec = timespec {
            tv_sec: -1,
            tv_nsec: 0,
        };
        let is_writer =
            |it: &Awaited| it.key == Key::Lock(lock as usize) && it.bits == Self::WRITER_BIT;
        let has_writers = || {
            scheduler
                .members
                .iter()
                .filter_map(|it| it.awaited())
                .any(is_writer)
        };
        // SAFETY: the caller's promise.
        unsafe {
            match self {
                Self::Mutex => libc::pthread_mutex_timedlock(lock.cast(), &PAST),
                Self::Writer => pthread_rwlock_timedwrlock(lock, &PAST),
                Self::Reader {
                    yields_to_writers: true,
                } if has_writers() => ETIMEDOUT,
                Self::Reader { .. } => pthread_rwlock_timedrdlock(lock, &PAST),
                Self::Spin if libc::pthread_spin_trylock(lock.cast()) == 0 => 0,
                Self::Spin => ETIMEDOUT,
            }
        }
    }

    /// Gives the status of the POSIX function.
    ///
    /// # Safety
    ///
    /// `lock` is such a lock.
    pub unsafe fn take(self, lock: *mut c_void, deadline: Deadline) -> Option<c_int> {
        // SAFETY: the caller's promise.
        step(Step::Changes).then(|| unsafe { self.take_now(lock, deadline) })?
    }

    /// # Safety
    ///
    /// `lock` is such a lock.
    unsafe fn take_now(self, lock: *mut c_void, deadline: Deadline) -> Option<c_int> {
        // SAFETY: the caller's promise.
        let attempt = |scheduler: &Scheduler| unsafe { self.attempt(lock, scheduler) };
        let mut status = in_runtime(|| attempt(&scheduler::lock()))?;
        let mut awaited = Awaited::new(Key::Lock(lock as usize), deadline);
        if self == Self::Writer {
            awaited.bits = Self::WRITER_BIT;
        }
        while status == ETIMEDOUT {
            if is_shared(lock as usize) {
                return None;
            }
            let woke = wait(awaited, |scheduler| {
                status = attempt(scheduler);
                status == ETIMEDOUT
            });
            if woke == Some(Woke::TimedOut) {
                // Readers may have been queued behind this one.
                unlocked(lock as usize);
                break;
            }
        }
        Some(status)
    }
}

/// Whether the wait that the calling thread is about to make at `site` ends for no reason.
fn ends_spuriously(site: Site) -> bool {
    let decide = |thread: &mut Thread| {
        let event = trail::Event::now(thread, site);
        let mut scheduler = scheduler::lock();
        let is_spurious = scheduler.schedule.is_spurious();
        if is_spurious {
            scheduler.trail.add(trail::WeakEvent::Wake(event));
        }
        is_spurious
    };
    entry::try_with(decide) == Some(true)
}

/// Gives the status of `pthread_cond_timedwait`.
///
/// # Safety
///
/// `mutex` is a mutex.
pub unsafe fn await_condition(
    site: Site,
    condition: usize,
    mutex: *mut c_void,
    deadline: Deadline,
) -> Option<c_int> {
    if !step(Step::Changes) || is_shared(condition) {
        return None;
    }
    test_cancel();
    let (is_spurious, mut status) = (ends_spuriously(site), 0);
    let awaited = Awaited::new(Key::Object(condition), deadline).cancellable();
    let woke = wait(awaited, |scheduler| {
        // SAFETY: the caller's promise.
        status = unsafe { libc::pthread_mutex_unlock(mutex.cast()) };
        scheduler.wake_all(Key::Lock(mutex as usize));
        status == 0 && !is_spurious
    });
    if status != 0 {
        return Some(status);
    }
    if is_spurious {
        step(Step::Yields);
    }
    // SAFETY: the caller's promise.
    status = unsafe {
        (Wanted::Mutex.take_now(mutex, None))
            .unwrap_or_else(|| libc::pthread_mutex_lock(mutex.cast()))
    };
    // A waiter that has taken a signal must not be cancelled with it.
    if woke != Some(Woke::Ready) {
        test_cancel();
    }
    Some(match (status, woke) {
        (0, Some(Woke::TimedOut)) => ETIMEDOUT,
        _ => status,
    })
}

/// The kernel restarts no wait that has a time limit.
fn is_interrupted(woke: Woke, deadline: Deadline) -> bool {
    woke == Woke::Interrupted || woke == Woke::Restarted && deadline.is_some()
}

/// Gives the result of `sem_timedwait`.
///
/// # Safety
///
/// `semaphore` is one.
pub unsafe fn await_post(semaphore: *mut c_void, deadline: Deadline) -> Option<c_int> {
    if !step(Step::Changes) || is_shared(semaphore as usize) {
        return None;
    }
    let is_empty = |_: &mut Scheduler| {
        let errno = os::errno();
        // SAFETY: the caller's promise.
        let status = unsafe { libc::sem_trywait(semaphore.cast()) };
        os::set_errno(errno);
        status != 0
    };
    let awaited = Awaited::new(Key::Object(semaphore as usize), deadline);
    loop {
        test_cancel();
        match wait(awaited.cancellable(), is_empty) {
            None => return Some(0),
            Some(Woke::TimedOut) => return Some(with_errno(ETIMEDOUT)),
            Some(woke) if is_interrupted(woke, deadline) => return Some(with_errno(EINTR)),
            Some(_) => {}
        }
    }
}

/// Waits for as long as `must_wait` says, for one who will [`notify`] `object`.
#[inline(always)]
pub fn await_notice(object: usize, must_wait: impl Fn() -> bool) {
    if is_on() {
        while wait(Awaited::new(Key::Object(object), None), |_| must_wait()).is_some() {}
    }
}

/// The same for a once control. In the child of a fork it may belong to a thread that is gone, which
/// only glibc can tell.
#[inline(always)]
pub fn await_once(control: usize, is_in_progress: impl Fn() -> bool) {
    if is_on() && in_runtime(|| !scheduler::lock().is_child) == Some(true) {
        await_notice(control, is_in_progress);
    }
}

/// Waits for the end of a thread. Gives the status of the join if it has failed.
pub fn await_end(number: ThreadNumber, deadline: Deadline) -> Option<c_int> {
    let is_own = ScheduledThread::current().is_some_and(|own| own.number == number);
    if !step(Step::Changes) || is_own {
        return None;
    }
    let awaited = Awaited::new(Key::End(number), deadline).cancellable();
    let is_running = |scheduler: &mut Scheduler| scheduler.index_of(number).is_ok();
    loop {
        if in_runtime(|| is_running(&mut scheduler::lock()))? {
            test_cancel();
        }
        if wait(awaited, is_running)? == Woke::TimedOut {
            return Some(ETIMEDOUT);
        }
    }
}

/// Gives 0 or `EINTR`, and sets the time that is left.
pub fn sleep(deadline: Deadline, left: &mut timespec) -> Option<c_int> {
    if !step(Step::Yields) {
        return None;
    }
    let awaited = Awaited::new(Key::Time, deadline).cancellable();
    loop {
        test_cancel();
        match wait(awaited, |_| true)? {
            Woke::TimedOut => return Some(0),
            Woke::Interrupted | Woke::Restarted => {
                *left = clock::split(deadline?.saturating_sub(clock::elapsed()));
                return Some(EINTR);
            }
            Woke::Ready | Woke::Cancelled => {}
        }
    }
}

/// The kernel is asked for a barrier on every thread, so no store from before it is missed after.
#[cold]
pub fn fences_every_thread() {
    step(Step::Changes);
    in_runtime(|| scheduler::lock().timeline.settle());
}

/// Follows a request to cancel a thread.
#[cold]
pub fn cancelled(handle: libc::pthread_t) {
    in_runtime(|| {
        for member in &mut scheduler::lock().members {
            if member.scheduled.handle() == handle
                && member.awaited().is_some_and(|it| it.is_cancellable)
            {
                end_wait(member, Woke::Cancelled);
            }
        }
    });
}

/// A futex wait.
pub struct FutexWait<'a> {
    pub word: &'a AtomicU32,
    pub expected: u32,
    pub bits: u32,
    pub is_private: bool,
}

impl FutexWait<'_> {
    /// Gives the result of the system call.
    pub fn run(&self, site: Site, deadline: Deadline) -> Option<c_int> {
        let address = self.word.as_ptr() as usize;
        if !step(Step::Changes) || !self.is_private && is_shared(address) {
            return None;
        }
        let is_expected = || self.word.load(Ordering::SeqCst) == self.expected;
        if is_expected() && ends_spuriously(site) {
            step(Step::Yields);
            return Some(0);
        }
        let mut awaited = Awaited::new(Key::Futex(address), deadline);
        awaited.bits = self.bits;
        let woke = wait(awaited, |scheduler| {
            // The kernel reads the latest value, and its caller cannot then read an older one.
            is_expected() || {
                scheduler.timeline.settle();
                false
            }
        });
        Some(with_errno(match woke {
            None => libc::EAGAIN,
            Some(Woke::TimedOut) => ETIMEDOUT,
            Some(woke) if is_interrupted(woke, deadline) => EINTR,
            Some(_) => 0,
        }))
    }
}

/// Wakes up to `most` waiters of a futex, and tells how many. With `bits`, only some apply.
#[cold]
pub fn wake_futex(address: usize, most: usize, bits: Option<u32>) -> usize {
    let bits = bits.unwrap_or(ANY_BITS);
    let wake = || {
        let mut scheduler = scheduler::lock();
        let count = scheduler.wake(most, |it| {
            it.key == Key::Futex(address) && it.bits & bits != 0
        });
        // Programs rely on the barriers that the kernel has between a waker and the woken.
        if count > 0 {
            scheduler.timeline.settle();
        }
        count
    };
    in_runtime(wake).unwrap_or(0)
}
