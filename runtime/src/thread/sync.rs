//! The C library's locks, semaphores and the like.
//!
//! Using one counts as an atomic read of it, and making or destroying it as a plain write. So a
//! use that races with either, or with freeing its memory, is reported.

use racewarden_engine::{Atomic, LoadOrder, StoreOrder, ThreadClocks};
use racewarden_report::raw::Action;

use super::Thread;
use crate::record;
use crate::shadow::{HeldObject, Object};
use crate::stacks::Site;

/// The size of the smallest such object, a spin lock.
const OBJECT_BYTES: usize = 4;

/// What an operation does to the clocks of its atomic.
#[derive(Clone, Copy)]
pub(crate) enum Step {
    Load(LoadOrder),
    Store(StoreOrder),
    Modify(StoreOrder),
}

impl Step {
    #[inline(always)]
    pub(super) fn take(self, atomic: &mut Atomic, clocks: &mut ThreadClocks) {
        match self {
            Self::Load(order) => atomic.load(clocks, order),
            Self::Store(order) => atomic.store(clocks, order),
            Self::Modify(order) => atomic.modify(clocks, order),
        }
    }
}

impl Thread {
    /// The object at `address` is initialised or destroyed.
    pub(crate) fn resets(&mut self, site: Site, address: usize) {
        Object::reset(address, &mut self.shadow);
        self.write(site, address, OBJECT_BYTES);
    }

    /// The object at `address` is used.
    #[inline(always)]
    pub(crate) fn uses(&mut self, site: Site, address: usize) {
        self.uses_bytes(site, address, OBJECT_BYTES);
    }

    #[inline(always)]
    pub(crate) fn uses_bytes(&mut self, site: Site, address: usize, size: usize) {
        self.finish_rust_call();
        self.atomic_read(site, address, size);
        self.report_conflicts(site, address, size, Action::AtomicRead);
    }

    #[inline(always)]
    fn has_news(&self, address: usize) -> bool {
        Object::find(address).is_some_and(|object| {
            let known = |((), summary)| self.clocks.clock().has_seen(summary);
            !object.peek(address, || ()).is_some_and(known)
        })
    }

    /// All that the thread has done happens before later acquires of `address`.
    pub(crate) fn release(&mut self, address: usize) {
        let mut object = Object::lock(address, &mut self.shadow);
        self.in_each_order(
            &mut object,
            address,
            false,
            Step::Modify(StoreOrder::Release),
        );
        drop(object);
        self.after_release();
    }

    /// The other half of [`release`](Self::release).
    #[inline]
    pub(crate) fn acquire(&mut self, address: usize) {
        if self.has_news(address) {
            let mut object = Object::lock(address, &mut self.shadow);
            self.in_each_order(&mut object, address, false, Step::Load(LoadOrder::Acquire));
        }
    }

    /// Takes a step in happens-before, and in the order of the lockset analysis unless the step
    /// `passes_lock`.
    #[inline(always)]
    pub(super) fn in_each_order(
        &mut self,
        object: &mut HeldObject,
        address: usize,
        passes_lock: bool,
        step: Step,
    ) {
        if self.ignoring_sync != 0 {
            return;
        }
        step.take(object.atomic(), &mut self.clocks);
        if let Some(clocks) = self.unlocked_clocks().filter(|_| !passes_lock) {
            std::hint::cold_path();
            step.take(&mut object.analyses().unlocked, clocks);
        }
        if record::is_on() {
            // Locksets may be asked for afterwards, so no acquire may skip the object from here on.
            object.analyses();
            self.record_step(address, step, passes_lock);
        }
    }
}
