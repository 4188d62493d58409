//! Fibers: threads of the program's own making, between which a thread of the kernel's switches.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering};

use super::registry::REGISTRY;
use super::{Thread, start};
use crate::arch::tls;
use crate::shadow::Object;
use crate::stacks::Site;

static HAS_FIBERS: AtomicBool = AtomicBool::new(false);

/// Whether the program has told the runtime of any fiber.
pub(crate) fn has_fibers() -> bool {
    HAS_FIBERS.load(Ordering::Relaxed)
}

/// A fiber, or a thread as its first fiber. One that is not running is busy.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Fiber(NonNull<Thread>);

impl Fiber {
    pub(crate) fn current() -> Option<Self> {
        Thread::try_with(|thread| Self(thread.into()))
    }

    /// Its creation happens before it starts.
    pub(crate) fn new(creator: &mut Thread, site: Site) -> Self {
        HAS_FIBERS.store(true, Ordering::Relaxed);
        Self(start::spawn(creator, site, true, std::ptr::null_mut()))
    }

    /// Switching to the fiber is a release to this address, and an acquire from it.
    fn channel(self) -> usize {
        self.0.as_ptr() as usize
    }

    /// # Safety
    ///
    /// The fiber exists.
    pub(crate) unsafe fn set_name(self, name: String) {
        // SAFETY: the caller's promise, and an identity never changes.
        let number = unsafe { &(*self.0.as_ptr()).identity }.number;
        REGISTRY.lock().set_name(number, name);
    }

    /// # Safety
    ///
    /// The fiber is not running, and never will again.
    pub(crate) unsafe fn destroy(self, heir: &mut Thread) {
        Object::reset(self.channel(), &mut heir.shadow);
        // SAFETY: the caller's promise.
        let ended = unsafe {
            let number = self.0.as_ref().identity.number;
            REGISTRY.lock().bury(number, &mut heir.heap)
        };
        crate::locks::disown(ended.and_then(|ended| ended.locks.as_stray()).as_slice());
    }

    /// Makes the calling thread run as this fiber. If the switch `orders`, all that it did before
    /// happens before what it does next.
    ///
    /// # Safety
    ///
    /// The fiber exists, and no other thread is running it.
    pub(crate) unsafe fn switch_to(self, orders: bool) {
        // SAFETY: the state is left busy for whoever switches back to it.
        let Some(from) = (unsafe { Thread::enter() }) else {
            return crate::report::note_unchecked_handler();
        };
        if tls::home::get() == 0 {
            tls::home::set(tls::thread::get());
        }
        if orders {
            from.release(self.channel());
        }
        from.suspended_cleanup = tls::cleanup::get();
        let kernel_id = from.identity.board.kernel_id.load(Ordering::Relaxed);
        // SAFETY: the caller's promise.
        unsafe {
            Thread::take_over(self.0, |to| {
                tls::cleanup::set(to.suspended_cleanup);
                to.identity
                    .board
                    .kernel_id
                    .store(kernel_id, Ordering::Relaxed);
                if orders {
                    to.acquire(self.channel());
                }
            });
        }
    }
}

/// A thread that ends while it runs another fiber ends as itself.
pub(super) fn go_home() {
    if let Some(home) = NonNull::new(tls::home::get() as *mut Thread)
        && tls::home::get() != tls::thread::get()
    {
        // SAFETY: a thread's state lives as long as the thread, and no other may keep it.
        unsafe { Fiber(home).switch_to(true) };
    }
}
