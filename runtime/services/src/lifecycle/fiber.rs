//! Fibers: threads of the program's own making, between which a thread of the kernel's switches.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering};

use racewarden_detect::thread::ThreadNumber;
use racewarden_detect::{objects, sync};
use racewarden_store::stacks::Site;
use racewarden_sys::arch::tls;

use crate::entry::{self, Entered};
use crate::state::Thread;
use crate::threads::{self, THREADS};

static HAS_FIBERS: AtomicBool = AtomicBool::new(false);

/// Whether the program has told the runtime of any fiber.
pub fn has_fibers() -> bool {
    HAS_FIBERS.load(Ordering::Relaxed)
}

/// A fiber, or a thread as its first fiber. One that is not running counts as in the runtime.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Fiber(NonNull<Thread>);

impl Fiber {
    pub fn current() -> Option<Self> {
        entry::try_enter(|_| NonNull::new(tls::thread::get() as *mut Thread).map(Self))?
    }

    /// Its creation happens before it starts.
    pub fn new(creator: &mut Thread, site: Site) -> Self {
        HAS_FIBERS.store(true, Ordering::Relaxed);
        // SAFETY: there is no slot for a handle.
        Self(unsafe { super::spawn(creator, site, true, std::ptr::null_mut()) }.state)
    }

    /// Switching to the fiber is a release to this address, and an acquire from it.
    fn channel(self) -> usize {
        self.0.as_ptr() as usize
    }

    /// The fiber may be running, so its state is not read.
    fn number(self) -> Option<ThreadNumber> {
        let table = THREADS.lock();
        let mut launches = table
            .records
            .values()
            .rev()
            .map(threads::ThreadRecord::launch);
        launches.find(|it| it.state == self.0).map(|it| it.number)
    }

    /// The caller is in the runtime.
    pub fn set_name(self, name: &str) {
        if let Some(number) = self.number() {
            super::set_name(number, name);
        }
    }

    /// # Safety
    ///
    /// The fiber is not running, and never will again.
    pub unsafe fn destroy(self, reaper: &mut Thread) {
        objects::reset(reaper, self.channel());
        // SAFETY: the caller's promise.
        unsafe {
            let number = self.0.as_ref().number();
            threads::reap(reaper, number, |_, _| {});
        }
    }

    /// Makes the calling thread run as this fiber. If the switch `orders`, all that it did before
    /// happens before what it does next.
    ///
    /// # Safety
    ///
    /// The fiber exists, and no other thread is running it.
    pub unsafe fn switch_to(self, orders: bool) {
        // The old state stays in the runtime, for whoever switches back to it.
        let Some(mut from) = entry::enter() else {
            return entry::note_unchecked();
        };
        if tls::home::get() == 0 {
            tls::home::set(tls::thread::get());
        }
        if orders {
            sync::release(from.thread(), self.channel());
        }
        from.thread().suspended_cleanup = tls::cleanup::get();
        if racewarden_sys::pending::Pending::Problems.is_set() {
            from.catch_up();
        }
        // SAFETY: the caller's promise, and `from` is not used again.
        let entered = unsafe {
            Thread::make_current(self.0);
            Entered::assume()
        };
        if let Some(mut entered) = entered {
            let to = entered.thread();
            tls::cleanup::set(to.suspended_cleanup);
            to.info.slot.set_kernel_id(tls::kernel_id::get() as i32);
            if orders {
                sync::acquire(to, self.channel());
            }
            entered.leave();
        }
    }
}

/// A thread that ends while it runs another fiber ends as itself.
pub fn go_home() {
    if let Some(home) = NonNull::new(tls::home::get() as *mut Thread)
        && tls::home::get() != tls::thread::get()
    {
        // SAFETY: a thread's state lives as long as the thread, and no other may keep it.
        unsafe { Fiber(home).switch_to(true) };
    }
}
