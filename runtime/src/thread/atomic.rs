//! Atomic operations. Each runs under its object's lock, so that the value and the clocks change
//! together. A load that has nothing to learn takes no lock, and an address that nothing was ever
//! released to has no object.

use racewarden_engine::{AccessKind, Atomic, LoadOrder, Order, StoreOrder};
use racewarden_report::raw::Action;

use super::{Step, Thread};
use crate::shadow::Object;
use crate::stacks::Site;

impl Thread {
    /// `load` may be called more than once.
    #[inline(always)]
    pub(crate) fn atomic_load<T>(
        &mut self,
        site: Site,
        address: usize,
        order: LoadOrder,
        load: impl Fn() -> T,
    ) -> T {
        let owner = self.before_atomic(site, address, false);
        let unlocked = match Object::find(address) {
            None => Some(load()).filter(|_| Object::find(address).is_none()),
            Some(object) => object
                .peek(address, &load)
                .filter(|(_, summary)| self.clocks.has_observed(*summary, order))
                .map(|(value, _)| value),
        };
        let value = unlocked.unwrap_or_else(|| {
            let mut object = Object::lock(address, &mut self.shadow);
            self.in_each_order(&mut object, address, owner.is_lock(), Step::Load(order));
            load()
        });
        self.atomic_read(site, address, size_of::<T>());
        self.report_conflicts(site, address, size_of::<T>(), Action::AtomicRead);
        self.after_atomic_load(address, owner);
        value
    }

    /// A load of an older store, which had `released` this to happens-before and to the lockset
    /// analysis.
    pub(crate) fn stale_load(
        &mut self,
        site: Site,
        address: usize,
        size: usize,
        order: LoadOrder,
        released: &[Atomic; 2],
    ) {
        let owner = self.before_atomic(site, address, false);
        released[0].load(&mut self.clocks, order);
        if let Some(clocks) = self.unlocked_clocks().filter(|_| !owner.is_lock()) {
            released[1].load(clocks, order);
        }
        self.atomic_read(site, address, size);
        self.report_conflicts(site, address, size, Action::AtomicRead);
        self.after_atomic_load(address, owner);
    }

    #[inline(always)]
    pub(crate) fn atomic_store(
        &mut self,
        site: Site,
        address: usize,
        size: usize,
        order: StoreOrder,
        store: impl FnOnce(),
    ) {
        let owner = self.before_atomic(site, address, order.releases());
        // Once the value is out, another thread may free the memory. So the access comes first.
        self.atomic_write(site, address, size);
        if self.clocks.publishes(order) || Object::find(address).is_some() {
            let mut object = Object::lock(address, &mut self.shadow);
            match object.keeps_releases {
                true => {
                    self.in_each_order(&mut object, address, owner.is_lock(), Step::Modify(order))
                }
                false => {
                    self.in_each_order(&mut object, address, owner.is_lock(), Step::Store(order))
                }
            }
            store();
        } else {
            store();
        }
        if order.releases() {
            self.after_release();
        }
        self.report_conflicts(site, address, size, Action::AtomicWrite);
    }

    /// `modify` gives the old value, as an error if it was a compare-exchange that failed.
    #[inline(always)]
    pub(crate) fn atomic_modify<T>(
        &mut self,
        site: Site,
        address: usize,
        (order, on_failure): (Order, LoadOrder),
        modify: impl FnOnce() -> Result<T, T>,
    ) -> Result<T, T> {
        let owner = self.before_atomic(site, address, order.store().releases());
        let lock = |thread: &mut Self| {
            let needed = thread.clocks.publishes(order.store()) || Object::find(address).is_some();
            needed.then(|| Object::lock(address, &mut thread.shadow))
        };
        let object = lock(self);
        let outcome = modify();
        // The first release to the address may have come just before the operation.
        let mut object = object.or_else(|| lock(self));
        if let Some(object) = &mut object {
            let order = if outcome.is_ok() {
                order.load()
            } else {
                on_failure
            };
            self.in_each_order(object, address, owner.is_lock(), Step::Load(order));
        }
        let action = if outcome.is_ok() {
            self.atomic_write(site, address, size_of::<T>());
            if let Some(object) = &mut object {
                self.in_each_order(
                    object,
                    address,
                    owner.is_lock(),
                    Step::Modify(order.store()),
                );
            }
            Action::AtomicWrite
        } else {
            self.atomic_read(site, address, size_of::<T>());
            Action::AtomicRead
        };
        drop(object);
        if outcome.is_ok() && order.store().releases() {
            self.after_release();
        }
        self.report_conflicts(site, address, size_of::<T>(), action);
        if outcome.is_ok() && order.load().acquires() {
            self.after_atomic_acquire(site, address, owner);
        }
        outcome
    }

    #[inline(always)]
    pub(crate) fn fence(&mut self, order: Order) {
        if self.ignoring_sync != 0 {
            return;
        }
        self.record_fence(order);
        self.clocks.fence(order);
        if let Some(clocks) = self.unlocked_clocks() {
            clocks.fence(order);
        }
        self.after_release();
    }

    #[inline(never)]
    pub(super) fn atomic_read(&mut self, site: Site, address: usize, size: usize) {
        self.record(site, address, size.min(16), AccessKind::AtomicRead);
    }

    #[inline(never)]
    fn atomic_write(&mut self, site: Site, address: usize, size: usize) {
        self.record(site, address, size.min(16), AccessKind::AtomicWrite);
    }
}
