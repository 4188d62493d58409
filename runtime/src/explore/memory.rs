//! Atomic operations under exploration: each is a step, and a load may read an older store.
//!
//! Memory always holds the latest value. If it holds another than the history says, then code that
//! is not instrumented has written it, and the history starts afresh.

use std::sync::atomic::Ordering::SeqCst;

use portable_atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicU128};
use racewarden_engine::weak::StoreHistory;
use racewarden_engine::{Atomic, LoadOrder, Order, Stamp, StoreOrder};

use super::actor::Actor;
use super::trail::{Event, Odd, Value};
use super::{Step, failure, scheduler, step};
use crate::locks::frames::{self, Frame};
use crate::shadow::{HeldObject, Object};
use crate::stacks::Site;
use crate::thread::Thread;

struct Store {
    value: Value,
    /// What it released, in happens-before and for the lockset analysis. The object itself has that
    /// of the latest store.
    released: [Atomic; 2],
}

/// The stores to one atomic object.
pub(crate) struct Stores {
    history: StoreHistory<Store>,
    size: usize,
    /// Code that the scheduler does not control uses it, so no load of it is stale.
    is_exposed: bool,
}

/// An atomic operation that the program is about to make.
#[derive(Clone, Copy)]
pub(crate) struct Operation {
    site: Site,
    address: usize,
    size: usize,
    is_controlled: bool,
}

impl Operation {
    /// Takes the operation's step.
    ///
    /// # Safety
    ///
    /// `atomic` is an atomic integer, which the program may use for as long as the result lasts.
    pub(crate) unsafe fn begin<A>(site: Site, atomic: &A) -> Self {
        Self {
            site,
            address: std::ptr::from_ref(atomic) as usize,
            size: size_of::<A>(),
            is_controlled: step(Step::Looks),
        }
    }

    fn latest(self) -> u128 {
        let address = self.address;
        // SAFETY: the promise made to `begin`.
        unsafe {
            match self.size {
                1 => (*(address as *const AtomicU8)).load(SeqCst).into(),
                2 => (*(address as *const AtomicU16)).load(SeqCst).into(),
                4 => (*(address as *const AtomicU32)).load(SeqCst).into(),
                8 => (*(address as *const AtomicU64)).load(SeqCst).into(),
                _ => (*(address as *const AtomicU128)).load(SeqCst),
            }
        }
    }

    /// The object's stores, of which the latest is `bits`.
    fn stores(self, object: &mut HeldObject, bits: u128) -> &mut Stores {
        let stores = &mut object.analyses().stores;
        let is_current = |it: &Stores| it.size == self.size && it.history.at(0).value.bits == bits;
        let is_exposed = !self.is_controlled || stores.as_ref().is_some_and(|it| it.is_exposed);
        stores.take_if(|it| !is_current(it));
        let stores = stores.get_or_insert_with(|| {
            let history = StoreHistory::new(Store {
                value: Value { bits, store: None },
                released: Default::default(),
            });
            Box::new(Stores {
                history,
                size: self.size,
                is_exposed,
            })
        });
        stores.is_exposed = is_exposed;
        stores
    }

    /// The function that makes the operation, if it is one of Rust's that the runtime knows.
    fn maker(self, thread: &Thread) -> Option<Frame> {
        let mut frames = thread
            .calls
            .at(self.site)
            .flat_map(|pc| frames::at(pc as usize));
        frames.next().copied()
    }

    /// Makes a load, if it reads a stale value. Otherwise the caller reads the latest.
    pub(crate) fn load_stale(self, thread: &mut Thread, order: LoadOrder) -> Option<u128> {
        // A lock bears stale loads by design, and a report of them would only distract.
        let is_in_lock = matches!(
            self.maker(thread),
            Some(Frame::Method { .. } | Frame::Parker | Frame::Wrapper)
        );
        let (bits, reader) = (self.latest(), thread.clocks.stamp());
        let mut guard = scheduler::lock();
        let scheduler = &mut *guard;
        let mut object = Object::lock(self.address, &mut thread.shadow);
        let stores = self.stores(&mut object, bits);
        let (history, timeline) = (&mut stores.history, &mut scheduler.timeline);
        let oldest = match stores.is_exposed || is_in_lock || thread.ignoring != 0 {
            true => 0,
            false => history.oldest_readable(timeline, &thread.clocks, order),
        };
        let age = scheduler.schedule.age_to_read(oldest);
        history.read(timeline, age, reader, order);
        if age == 0 {
            return None;
        }
        let (read, latest) = (history.at(age).value, history.at(0).value);
        let released = history.at(age).released.clone();
        drop(object);
        scheduler.trail.add(Odd::Load {
            load: Event::now(thread, self.site),
            address: self.address,
            read,
            latest,
        });
        drop(guard);
        thread.stale_load(self.site, self.address, self.size, order, &released);
        Some(read.bits)
    }

    /// Whether a weak compare-exchange that expects `expected` fails for no reason.
    pub(crate) fn fails_spuriously(self, thread: &mut Thread, expected: u128) -> bool {
        let may_fail = self.is_controlled && self.latest() == expected;
        let mut scheduler = scheduler::lock();
        let fails = may_fail && scheduler.schedule.is_spurious();
        if fails {
            scheduler
                .trail
                .add(Odd::Failure(Event::now(thread, self.site)));
        }
        fails
    }

    /// Runs `write`, which makes a store or a read-modify-write. If that gives an error, it was a
    /// load with the order `on_failure`.
    pub(crate) fn write<T, E>(
        self,
        thread: &mut Thread,
        (order, on_failure): (StoreOrder, LoadOrder),
        write: impl FnOnce(&mut Thread) -> Result<T, E>,
    ) -> Result<T, E> {
        let before = (self.before_write(thread, order), thread.clocks.stamp());
        let outcome = write(thread);
        // If other threads run meanwhile, the memory may be gone by now.
        if self.is_controlled {
            let order = outcome.as_ref().map(|_| order).map_err(|_| on_failure);
            self.after_write(thread, before, order);
        }
        outcome
    }

    /// Gives the latest value.
    fn before_write(self, thread: &mut Thread, order: StoreOrder) -> u128 {
        if order == StoreOrder::Relaxed && self.maker(thread) == Some(Frame::Panic) {
            failure::panics(Event::now(thread, self.site));
        }
        let bits = self.latest();
        let mut object = Object::lock(self.address, &mut thread.shadow);
        let released = [object.atomic().clone(), object.analyses().unlocked.clone()];
        self.stores(&mut object, bits).history.latest_mut().released = released;
        bits
    }

    fn after_write(
        self,
        thread: &mut Thread,
        (before, stamp): (u128, Stamp),
        order: Result<StoreOrder, LoadOrder>,
    ) {
        let (bits, store) = (self.latest(), Some(Event::now(thread, self.site)));
        let mut scheduler = scheduler::lock();
        if let Some(actor) = Actor::current().filter(|_| bits != before) {
            scheduler.changed(actor);
        }
        let mut object = Object::lock(self.address, &mut thread.shadow);
        let history = &mut self.stores(&mut object, before).history;
        let (value, released) = (Value { bits, store }, Default::default());
        match order {
            Ok(order) => history.write(
                &mut scheduler.timeline,
                Store { value, released },
                stamp,
                order,
            ),
            Err(order) => history.read(&mut scheduler.timeline, 0, stamp, order),
        }
    }
}

/// Makes a fence, as a step.
#[cold]
pub(crate) fn fence(order: Order) {
    step(Step::Looks);
    Thread::with(|thread| {
        thread.fence(order);
        if order == Order::SeqCst {
            scheduler::lock().timeline.fence(&thread.clocks);
        }
    });
}
