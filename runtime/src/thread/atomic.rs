//! Atomic operations. Each runs under its object's lock, so that the value and the clocks change
//! together. A load that has nothing to learn takes no lock, and an address that nothing was ever
//! released to has no object.

use std::ops::Range;

use racewarden_engine::{Atomic, LoadOrder, Order, StoreOrder};
use racewarden_report::raw::Action;

use super::{Step, Thread};
use crate::shadow::{HeldObject, Object};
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
        // A release makes its object before it stores, so this value needs none if there is none yet.
        let early = load();
        let unlocked = match Object::find(address) {
            None => Some(early),
            Some(object) => object
                .peek(address, &load)
                .filter(|(_, summary)| self.clocks.has_observed(*summary, order))
                .map(|(value, _)| value),
        };
        let value = unlocked.unwrap_or_else(|| {
            let _object = self.learn_from(address, owner.is_lock(), order);
            load()
        });
        self.atomic_access::<false>(site, address, size_of::<T>());
        self.report_conflicts(site, address, size_of::<T>(), Action::AtomicRead);
        self.after_atomic_load(address, owner);
        value
    }

    /// Takes the step of a load, and keeps the object locked for the load itself.
    #[inline(never)]
    fn learn_from(&mut self, address: usize, passes_lock: bool, order: LoadOrder) -> HeldObject {
        let mut object = Object::lock(address, &mut self.shadow);
        self.in_each_order(&mut object, address, passes_lock, Step::Load(order));
        object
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
        self.atomic_access::<true>(site, address, size);
        let publishes = self.clocks.publishes(order);
        if let Some(mut object) = Object::lock_if(address, publishes, &mut self.shadow) {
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
    pub(crate) fn atomic_modify<T: Default>(
        &mut self,
        site: Site,
        address: usize,
        (order, on_failure): (Order, LoadOrder),
        modify: impl Fn() -> Result<T, T>,
    ) -> Result<T, T> {
        let (mut old, orders) = (T::default(), (order.load(), order.store(), on_failure));
        let has_written = self.modify_bytes(
            site.pc,
            address..address + size_of::<T>(),
            orders,
            &mut || {
                let outcome = modify();
                let has_written = outcome.is_ok();
                old = outcome.unwrap_or_else(|seen| seen);
                has_written
            },
        );
        if has_written { Ok(old) } else { Err(old) }
    }

    /// The one copy that all operations of all sizes share. `modify` tells whether it has written.
    #[inline(never)]
    fn modify_bytes(
        &mut self,
        pc: usize,
        bytes: Range<usize>,
        (load, store, on_failure): (LoadOrder, StoreOrder, LoadOrder),
        modify: &mut dyn FnMut() -> bool,
    ) -> bool {
        let (site, address, size) = (Site::hook(pc), bytes.start, bytes.end - bytes.start);
        let owner = self.before_atomic(site, address, store.releases());
        let object = Object::lock_if(address, self.clocks.publishes(store), &mut self.shadow);
        let has_written = modify();
        // The first release to the address may have come just before the operation.
        let mut object = object.or_else(|| Object::existing(address));
        if let Some(object) = &mut object {
            let step = Step::Load(if has_written { load } else { on_failure });
            self.in_each_order(object, address, owner.is_lock(), step);
        }
        if !has_written {
            self.atomic_read(site, address, size);
            drop(object);
            self.report_conflicts(site, address, size, Action::AtomicRead);
            return false;
        }
        self.atomic_access::<true>(site, address, size);
        if let Some(mut object) = object {
            self.in_each_order(&mut object, address, owner.is_lock(), Step::Modify(store));
        }
        if store.releases() {
            self.after_release();
        }
        self.report_conflicts(site, address, size, Action::AtomicWrite);
        if load.acquires() {
            self.after_atomic_acquire(site, address, owner);
        }
        true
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
        if order.store().releases() {
            self.after_release();
        }
    }

    #[inline(never)]
    pub(super) fn atomic_read(&mut self, site: Site, address: usize, size: usize) {
        self.atomic_access::<false>(site, address, size);
    }
}
