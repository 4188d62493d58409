//! Atomic operations. Each runs under its object's lock, so that the value and the clocks change
//! together. A load that has nothing to learn takes no lock, and an address that nothing was ever
//! released to has no object.

use std::ops::Range;

use racewarden_engine::{Atomic, LoadOrder, Order, StoreOrder};
use racewarden_report::raw::Action;

use super::{Step, Thread};
use crate::locks::Owner;
use crate::shadow::{HeldObject, Object, Word};
use crate::stacks::Site;

/// The orders of a read-modify-write.
#[derive(Clone, Copy)]
#[repr(align(4))]
pub(crate) struct Orders {
    pub load: LoadOrder,
    pub store: StoreOrder,
    /// That of a compare-exchange that fails.
    pub on_failure: LoadOrder,
}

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
        match self.ordinary_word(site, address, size_of::<T>()) {
            word @ Some(_) => self.atomic_access::<false>(site, word, address, size_of::<T>()),
            None => self.atomic_read(site, address, size_of::<T>()),
        }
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
        let word = self.ordinary_word(site, address, size);
        self.atomic_access::<true>(site, word, address, size);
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

    /// A read-modify-write of `bytes`. `modify` tells whether it has written, and so does this.
    #[inline(always)]
    pub(crate) fn atomic_modify(
        &mut self,
        pc: usize,
        bytes: Range<usize>,
        orders: Orders,
        modify: &mut dyn FnMut() -> bool,
    ) -> bool {
        let site = Site::hook(pc);
        let owner = self.before_atomic(site, bytes.start, orders.store.releases());
        match self.ordinary_word(site, bytes.start, bytes.end - bytes.start) {
            word @ Some(_) => self.modify_in(word, site, bytes, owner, orders, modify),
            None => self.modify_analysed(site, bytes, owner, orders, modify),
        }
    }

    #[inline(never)]
    fn modify_analysed(
        &mut self,
        site: Site,
        bytes: Range<usize>,
        owner: Owner,
        orders: Orders,
        modify: &mut dyn FnMut() -> bool,
    ) -> bool {
        self.modify_in(None, site, bytes, owner, orders, modify)
    }

    /// A copy for each kind of [`ordinary_word`](Self::ordinary_word) lets the compiler fold its tests.
    #[inline(always)]
    fn modify_in(
        &mut self,
        word: Option<Word>,
        site: Site,
        bytes: Range<usize>,
        owner: Owner,
        Orders {
            load,
            store,
            on_failure,
        }: Orders,
        modify: &mut dyn FnMut() -> bool,
    ) -> bool {
        let (address, size) = (bytes.start, bytes.end - bytes.start);
        let object = word.and_then(|word| word.try_lock_first(address));
        let object = object
            .or_else(|| Object::lock_if(address, self.clocks.publishes(store), &mut self.shadow));
        let has_written = modify();
        // The first release to the address may have come just before the operation.
        let mut object = object.or_else(|| Object::existing(address));
        if let Some(object) = &mut object {
            self.take_step(
                word,
                object,
                address,
                owner,
                Step::Load(if has_written { load } else { on_failure }),
            );
        }
        if !has_written {
            self.atomic_read(site, address, size);
            drop(object);
            self.report_conflicts(site, address, size, Action::AtomicRead);
            return false;
        }
        self.atomic_access::<true>(site, word, address, size);
        if let Some(mut object) = object {
            self.take_step(word, &mut object, address, owner, Step::Modify(store));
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
    fn take_step(
        &mut self,
        word: Option<Word>,
        object: &mut HeldObject,
        address: usize,
        owner: Owner,
        step: Step,
    ) {
        match word {
            Some(_) => step.take(object.atomic(), &mut self.clocks),
            None => self.in_each_order(object, address, owner.is_lock(), step),
        }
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
        let word = self.ordinary_word(site, address, size);
        self.atomic_access::<false>(site, word, address, size);
    }
}
