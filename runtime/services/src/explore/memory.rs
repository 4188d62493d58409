//! Atomic operations under exploration: each is a step, and a load may read an older store.
//!
//! Memory always holds the latest value. If it holds another than the history says, then code that
//! is not instrumented has written it, and the history starts afresh.

use std::sync::atomic::Ordering::SeqCst;

use portable_atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicU128};
use racewarden_detect::ignore::{self, Ignored};
use racewarden_detect::{aliases, atomic, objects};
use racewarden_engine::time::Epoch;
use racewarden_engine::weak::StoreHistory;
use racewarden_engine::{LoadOrder, Order, StoreOrder};
use racewarden_store::stacks::Site;
use rustc_hash::FxHashMap;

use super::{Step, failure, step};
use crate::rust_locks::frames::{self, Frame};
use crate::scheduler::thread::ScheduledThread;
use crate::scheduler::trail::{Event, Value, WeakEvent};
use crate::scheduler::{self, Store, Stores};
use crate::state::Thread;
use crate::{atomics, entry};

/// An atomic operation that the program is about to make.
#[derive(Clone, Copy)]
pub struct Operation {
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
    pub unsafe fn begin<A>(site: Site, atomic: &A) -> Self {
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

    /// The object's stores among `all`, of which the latest is `bits`.
    fn stores<'a>(
        self,
        thread: &mut Thread,
        all: &'a mut FxHashMap<usize, Stores>,
        bits: u128,
    ) -> &'a mut Stores {
        let (identity, size) = (objects::identity(thread, self.address), self.size);
        let fresh = || {
            let history = StoreHistory::new(Store {
                value: Value { bits, store: None },
                released: Default::default(),
            });
            Stores {
                identity,
                history,
                size,
                is_exposed: false,
            }
        };
        let stores = all.entry(aliases::key(self.address)).or_insert_with(fresh);
        let is_exposed = !self.is_controlled || stores.identity == identity && stores.is_exposed;
        if (
            stores.identity,
            stores.size,
            stores.history.at(0).value.bits,
        ) != (identity, size, bits)
        {
            *stores = fresh();
        }
        stores.is_exposed = is_exposed;
        stores
    }

    /// The function that makes the operation, if it is one of Rust's that the runtime knows.
    fn maker(self, thread: &Thread) -> Option<Frame> {
        let mut frames = thread
            .fast()
            .calls()
            .at(self.site)
            .flat_map(|pc| frames::at(pc as usize));
        frames.next().copied()
    }

    /// Makes a load, if it reads a stale value. Otherwise the caller reads the latest.
    pub fn load_stale(self, thread: &mut Thread, order: LoadOrder) -> Option<u128> {
        // A lock bears stale loads by design, and a report of them would only distract.
        let is_in_lock = matches!(
            self.maker(thread),
            Some(Frame::Method { .. } | Frame::Parker | Frame::Wrapper)
        );
        let (bits, reader) = (self.latest(), thread.state().epoch());
        let mut guard = scheduler::lock();
        let scheduler = &mut *guard;
        let stores = self.stores(thread, &mut scheduler.stores, bits);
        let (history, timeline) = (&mut stores.history, &mut scheduler.timeline);
        let oldest =
            match stores.is_exposed || is_in_lock || ignore::is_in(thread, Ignored::Accesses) {
                true => 0,
                false => history.oldest_readable(timeline, thread.state().clocks(), order),
            };
        let age = scheduler.schedule.age_to_read(oldest);
        history.read(timeline, age, reader, order);
        if age == 0 {
            return None;
        }
        let (read, latest) = (history.at(age).value, history.at(0).value);
        let released = history.at(age).released.clone();

        scheduler.trail.add(WeakEvent::Load {
            load: Event::now(thread, self.site),
            address: self.address,
            read,
            latest,
        });
        drop(guard);
        atomics::load_stale(
            thread,
            self.site.pc,
            self.address,
            self.size,
            order,
            &released,
        );
        Some(read.bits)
    }

    /// Whether a weak compare-exchange that expects `expected` fails for no reason.
    pub fn fails_spuriously(self, thread: &mut Thread, expected: u128) -> bool {
        let may_fail = self.is_controlled && self.latest() == expected;
        let mut scheduler = scheduler::lock();
        let fails = may_fail && scheduler.schedule.is_spurious();
        if fails {
            scheduler
                .trail
                .add(WeakEvent::Failure(Event::now(thread, self.site)));
        }
        fails
    }

    /// Runs `write`, which makes a store or a read-modify-write. If that gives an error, it was a
    /// load with the order `on_failure`.
    pub fn write<T, E>(
        self,
        thread: &mut Thread,
        (order, on_failure): (StoreOrder, LoadOrder),
        write: impl FnOnce(&mut Thread) -> Result<T, E>,
    ) -> Result<T, E> {
        let before = (self.before_write(thread, order), thread.state().epoch());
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
        let released = atomic::releases(thread, self.address);
        self.stores(thread, &mut scheduler::lock().stores, bits)
            .history
            .latest_mut()
            .released = released;
        bits
    }

    fn after_write(
        self,
        thread: &mut Thread,
        (before, epoch): (u128, Epoch),
        order: Result<StoreOrder, LoadOrder>,
    ) {
        let (bits, store) = (self.latest(), Some(Event::now(thread, self.site)));
        let scheduler = &mut *scheduler::lock();
        if let Some(scheduled) = ScheduledThread::current().filter(|_| bits != before) {
            scheduler.changed(scheduled);
        }
        let history = &mut self.stores(thread, &mut scheduler.stores, before).history;
        let (value, released) = (Value { bits, store }, Default::default());
        match order {
            Ok(order) => history.write(
                &mut scheduler.timeline,
                Store { value, released },
                epoch,
                order,
            ),
            Err(order) => history.read(&mut scheduler.timeline, 0, epoch, order),
        }
    }
}

/// Makes a fence, as a step.
#[cold]
pub fn fence(order: Order) {
    step(Step::Looks);
    entry::with(|thread| {
        atomic::fence(thread, order);
        if order == Order::SeqCst {
            scheduler::lock().timeline.fence(thread.state().clocks());
        }
    });
}
