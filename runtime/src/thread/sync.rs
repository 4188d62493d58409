//! The C library's locks, semaphores and the like.
//!
//! Using one counts as an atomic read of it, and making or destroying it as a plain write. So a
//! use that races with either, or with freeing its memory, is reported.

use racewarden_engine::{LoadOrder, LockMode, StoreOrder};
use racewarden_report::raw::Action;

use super::Thread;
use crate::history::HeldLock;
use crate::shadow::Object;
use crate::stacks::Site;

/// The size of the smallest such object, a spin lock.
const OBJECT_BYTES: usize = 4;

impl Thread {
    /// The object at `address` is initialised or destroyed.
    pub(crate) fn resets(&mut self, site: Site, address: usize) {
        self.write(site, address, OBJECT_BYTES);
        Object::reset(address);
    }

    /// The object at `address` is used.
    #[inline(always)]
    pub(crate) fn uses(&mut self, site: Site, address: usize) {
        self.atomic_read(site, address, OBJECT_BYTES);
        self.report_conflicts(site, address, OBJECT_BYTES, Action::AtomicRead);
    }

    #[inline(always)]
    fn has_news(&self, address: usize) -> bool {
        Object::find(address).is_some_and(|object| {
            let known = |((), summary)| self.clocks.clock().has_seen(summary);
            !object.peek(address, || ()).is_some_and(known)
        })
    }

    /// The thread has taken a lock.
    #[inline(never)]
    pub(crate) fn locked(&mut self, site: Site, address: usize, mode: LockMode) {
        if self.has_news(address) {
            Object::lock(address, &mut self.shadow)
                .lock()
                .lock(&mut self.clocks, mode);
        }
        self.uses(site, address);
        self.log.locked(HeldLock { address, mode });
    }

    /// The thread is about to give up a lock. Tells whether it held it.
    #[inline(never)]
    pub(crate) fn unlocking(&mut self, site: Site, address: usize) -> bool {
        self.uses(site, address);
        let held = self.log.unlocked(address);
        self.pass_on(address, held.map_or(LockMode::Exclusive, |lock| lock.mode));
        held.is_some()
    }

    #[inline(always)]
    fn pass_on(&mut self, address: usize, mode: LockMode) {
        Object::lock(address, &mut self.shadow)
            .lock()
            .unlock(&mut self.clocks, mode);
        self.after_release();
    }

    /// The thread ends. If it holds a robust mutex, the next owner comes after it.
    pub(super) fn abandon_locks(&mut self) {
        for lock in self.log.locks().to_vec() {
            self.pass_on(lock.address, lock.mode);
        }
    }

    /// All that the thread has done happens before later acquires of `address`.
    pub(crate) fn release(&mut self, address: usize) {
        Object::lock(address, &mut self.shadow)
            .atomic()
            .modify(&mut self.clocks, StoreOrder::Release);
        self.after_release();
    }

    /// The other half of [`release`](Self::release).
    #[inline]
    pub(crate) fn acquire(&mut self, address: usize) {
        if self.has_news(address) {
            Object::lock(address, &mut self.shadow)
                .atomic()
                .load(&mut self.clocks, LoadOrder::Acquire);
        }
    }
}
