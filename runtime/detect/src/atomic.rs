//! Atomic operations. Each runs under its object's lock, so that the value and the clocks change
//! together. A load that has nothing to join takes no lock, and an address that nothing was ever
//! released to has no object.

use racewarden_engine::causes::Operation;
use racewarden_engine::time::Epoch;
use racewarden_engine::{AtomicStep, LoadOrder, Order, Releases, StoreOrder};
use racewarden_recording::{Event, Op};
use racewarden_store::shadow::Granule;
use racewarden_store::stacks::Site;
use racewarden_store::sync::Locked;
use racewarden_store::trace;

use crate::access::{self, atomic_target};
use crate::epoch::after_release;
use crate::recent::Load;
use crate::tables::Object;
use crate::thread::Thread;
use crate::{conflicts, objects, record, sync};

/// An atomic operation, and the object that it is on.
#[derive(Clone, Copy)]
pub struct Atomic {
    /// The return address of its hook.
    pub pc: usize,
    pub address: usize,
    pub size: usize,
    /// It is part of a lock's implementation.
    pub passes_lock: bool,
}

impl Atomic {
    /// The steps of a lock's implementation explain no race.
    #[inline(always)]
    fn logged_as(self, operation: Operation) -> Operation {
        if self.passes_lock {
            Operation::NONE
        } else {
            operation
        }
    }
}

/// The orders of a read-modify-write.
#[derive(Clone, Copy)]
#[repr(align(4))]
pub struct Orders {
    pub load: LoadOrder,
    pub store: StoreOrder,
    /// That of a compare-exchange that fails.
    pub on_failure: LoadOrder,
}

/// `load` may be called more than once.
#[inline(always)]
pub fn load<T: Copy + Into<u128>>(
    thread: &mut Thread,
    atomic: Atomic,
    order: LoadOrder,
    load: impl Fn() -> T,
) -> T {
    let (site, Atomic { address, size, .. }) = (Site::hook(atomic.pc), atomic);
    Granule::existing(address).inspect(|granule| granule.prefetch());
    // A release makes its object before it stores, so this value needs none if there is none yet.
    let early = load();
    let object = objects::find(address);
    let unlocked = match object {
        None => Some(early),
        Some(object) => object
            .peek(address, &load)
            .filter(|&(_, released)| {
                thread
                    .state
                    .clocks()
                    .has_observed(Epoch::from_bits(released), order)
            })
            .map(|(value, _)| value),
    };
    let value = unlocked.unwrap_or_else(|| {
        let _object = step_of_load(thread, address, atomic.passes_lock, order);
        load()
    });
    let (granule, operation) = (
        access::granule_of_atomic(thread, site, address, size),
        atomic.logged_as(Operation::load(order)),
    );
    let is_subsumed = access::atomic::<false>(thread, site, granule, address, size, operation);
    // Which line has read a value matters only if something was released with it.
    let line = object.map_or(0, |_| atomic.pc);
    let load = (thread.caches.recent).load(address, operation, line, value.into() as u64);
    if is_subsumed
        && !atomic.passes_lock
        && (load == Load::Differs || load == Load::Unknown && trace::is_on())
    {
        access::log_subsumed::<false>(thread, site, address, size, operation);
    }
    conflicts::settle(thread, site, atomic_target(false, address, size));
    value
}

/// The access of any operation but a load.
#[inline(always)]
fn access_of<const WRITE: bool>(
    thread: &mut Thread,
    atomic: Atomic,
    granule: Option<Granule>,
    operation: Operation,
) {
    #[inline(never)]
    fn subsumed<const WRITE: bool>(
        thread: &mut Thread,
        site: Site,
        address: usize,
        size: usize,
        operation: Operation,
    ) {
        let history = &thread.fast().history;
        // It may have read a new value, and a recording is to show which write that came from.
        if thread
            .caches
            .recent
            .write(address, operation, history.position())
            || trace::is_on()
        {
            access::log_subsumed::<WRITE>(thread, site, address, size, operation);
            thread.caches.recent.position = history.position();
        }
    }
    let (site, Atomic { address, size, .. }) = (Site::hook(atomic.pc), atomic);
    if access::atomic::<WRITE>(
        thread,
        site,
        granule,
        address,
        size,
        atomic.logged_as(operation),
    ) && !atomic.passes_lock
    {
        subsumed::<WRITE>(thread, site, address, size, operation);
    }
}

/// Takes the step of a load, and keeps the object locked for the load itself.
#[inline(never)]
fn step_of_load(
    thread: &mut Thread,
    address: usize,
    passes_lock: bool,
    order: LoadOrder,
) -> Locked<Object> {
    let mut object = objects::lock(&mut thread.caches, address);
    sync::step(
        thread,
        &mut object,
        address,
        AtomicStep::Load(order),
        passes_lock,
    );
    object
}

/// The step of a load that is over, without its access: the memory may be gone by now.
pub fn observe(thread: &mut Thread, address: usize, order: LoadOrder) {
    if let Some(mut object) = objects::existing(address) {
        sync::step(thread, &mut object, address, AtomicStep::Load(order), false);
    }
}

/// What the latest store to `address` has released.
pub fn releases(thread: &mut Thread, address: usize) -> Releases {
    objects::lock(&mut thread.caches, address).releases()
}

/// A load of an older store, which had `released` this.
pub fn load_stale(thread: &mut Thread, atomic: Atomic, order: LoadOrder, released: &Releases) {
    thread.state.load_stale(released, order, atomic.passes_lock);
    sync::read_atomically(thread, Site::hook(atomic.pc), atomic.address, atomic.size);
}

#[inline(always)]
pub fn store(thread: &mut Thread, atomic: Atomic, order: StoreOrder, store: impl FnOnce()) {
    let (site, Atomic { address, size, .. }) = (Site::hook(atomic.pc), atomic);
    // Once the value is out, another thread may free the memory. So the access comes first.
    let granule = access::granule_of_atomic(thread, site, address, size);
    access_of::<true>(thread, atomic, granule, Operation::store(order));
    let publishes = thread.state.clocks().publishes(order);
    let mut object = objects::lock_if(&mut thread.caches, address, publishes);
    if let Some(object) = &mut object {
        sync::step(
            thread,
            object,
            address,
            AtomicStep::Store(order),
            atomic.passes_lock,
        );
    }
    store();
    drop(object);
    if order.releases() {
        after_release(thread);
    }
    conflicts::settle(thread, site, atomic_target(true, address, size));
}

/// A read-modify-write. `modify` tells whether it has written, and so does this.
#[inline(always)]
pub fn modify(
    thread: &mut Thread,
    atomic: Atomic,
    orders: Orders,
    modify: &mut dyn FnMut() -> bool,
) -> bool {
    #[inline(never)]
    fn analysed(
        thread: &mut Thread,
        atomic: Atomic,
        orders: Orders,
        modify: &mut dyn FnMut() -> bool,
    ) -> bool {
        modify_in(thread, None, atomic, orders, modify)
    }
    match access::granule_of_atomic(thread, Site::hook(atomic.pc), atomic.address, atomic.size) {
        None => analysed(thread, atomic, orders, modify),
        granule => modify_in(thread, granule, atomic, orders, modify),
    }
}

/// A copy for an ordinary `granule`, and one for none, let the compiler fold the tests of it.
#[inline(always)]
fn modify_in(
    thread: &mut Thread,
    granule: Option<Granule>,
    atomic: Atomic,
    orders: Orders,
    modify: &mut dyn FnMut() -> bool,
) -> bool {
    let (site, Atomic { address, size, .. }) = (Site::hook(atomic.pc), atomic);
    let object = match granule.and_then(|granule| objects::try_lock(granule, address)) {
        None => lock_to_modify(thread, address, orders.store),
        object => object,
    };
    let has_written = modify();
    // The first release to the address may have come just before the operation.
    let mut object = object.or_else(|| objects::existing(address));
    if let Some(object) = &mut object {
        let order = if has_written {
            orders.load
        } else {
            orders.on_failure
        };
        take_step(thread, granule, object, atomic, AtomicStep::Load(order));
    }
    if !has_written {
        read_under_lock(thread, atomic, orders.on_failure);
        drop(object);
        conflicts::settle(thread, site, atomic_target(false, address, size));
        return false;
    }
    access_of::<true>(
        thread,
        atomic,
        granule,
        Operation::modify(orders.load, orders.store),
    );
    if let Some(mut object) = object {
        take_step(
            thread,
            granule,
            &mut object,
            atomic,
            AtomicStep::Modify(orders.store),
        );
    }
    if orders.store.releases() {
        after_release(thread);
    }
    conflicts::settle(thread, site, atomic_target(true, address, size));
    true
}

#[inline(never)]
fn lock_to_modify(
    thread: &mut Thread,
    address: usize,
    order: StoreOrder,
) -> Option<Locked<Object>> {
    let publishes = thread.state.clocks().publishes(order);
    objects::lock_if(&mut thread.caches, address, publishes)
}

#[inline(never)]
fn read_under_lock(thread: &mut Thread, atomic: Atomic, order: LoadOrder) {
    let (site, Atomic { address, size, .. }) = (Site::hook(atomic.pc), atomic);
    let granule = access::granule_of_atomic(thread, site, address, size);
    access_of::<false>(thread, atomic, granule, Operation::load(order));
}

#[inline(always)]
fn take_step(
    thread: &mut Thread,
    granule: Option<Granule>,
    object: &mut Object,
    atomic: Atomic,
    step: AtomicStep,
) {
    match granule {
        Some(_) => _ = thread.state.step_plainly(object, step),
        None => sync::step(thread, object, atomic.address, step, atomic.passes_lock),
    }
}

#[inline(always)]
pub fn fence(thread: &mut Thread, order: Order) {
    if thread.state.fence(order) {
        (thread.fast().history).fenced(Operation::fence(order.load(), order.store()));
        record::event(thread, || Event {
            order,
            ..Event::new(Op::Fence, 0, 0)
        });
        if order.store().releases() {
            after_release(thread);
        }
    }
}
