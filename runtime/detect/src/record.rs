//! Turns what the engine is given into the events of a recording.
//!
//! An access that the shadow already subsumes is left out: its thread has released nothing since the
//! one that is recorded, and holds at least the locks that it held then. While nothing is recorded,
//! each function here is one load and one branch, and the fast path has none.

use std::ops::Range;

use racewarden_engine::causes::Operation;
use racewarden_engine::lock_order::Precedence;
use racewarden_engine::{AccessKind, Acquired, AtomicStep, LoadOrder, LockMode, Order, StoreOrder};
use racewarden_recording::{ANNOTATED, Event, Flags, MOST_ACCESS_BYTES, Op};
use racewarden_store::stacks::{Site, StackId};
use racewarden_store::sync::address_of_key;
use racewarden_store::trace::{self, bytes_event};

use crate::aliases;
use crate::thread::Thread;

/// An event on the object that has `key` for an address.
pub(crate) fn object_event(op: Op, key: usize) -> Event {
    let key = aliases::key(key);
    let address = address_of_key(key);
    let space = if address == key { 0 } else { ANNOTATED.start };
    Event::new(op, space + address as u64, 0)
}

/// Records what `thread` does at `stack`.
#[inline(always)]
pub(crate) fn at(thread: &Thread, stack: StackId, event: impl FnOnce() -> Event) {
    if trace::is_on() {
        trace::append(
            Event {
                thread: thread.number() as u32,
                ..event()
            },
            stack,
        );
    }
}

/// Records an event whose place no report shows.
#[inline(always)]
pub(crate) fn event(thread: &Thread, event: impl FnOnce() -> Event) {
    at(thread, StackId::ROOT, event);
}

/// Records a step on the object at `key`, or on nothing.
#[inline(always)]
pub(crate) fn op(thread: &Thread, op: Op, key: usize) {
    event(thread, || object_event(op, key));
}

#[inline(never)]
pub(crate) fn access(
    thread: &mut Thread,
    site: Site,
    bytes: Range<usize>,
    kind: AccessKind,
    operation: Operation,
) {
    use AccessKind::{AtomicRead, AtomicWrite, Read};
    let op = if matches!(kind, Read | AtomicRead) {
        Op::Read
    } else {
        Op::Write
    };
    let (stack, most) = (thread.stack_id(site), MOST_ACCESS_BYTES as usize);
    for start in bytes.clone().step_by(most) {
        let event = bytes_event(op, start..bytes.end.min(start + most));
        at(thread, stack, || {
            event
                .with(Flags::ATOMIC, matches!(kind, AtomicRead | AtomicWrite))
                .with_operation(operation)
        });
    }
}

/// The object at `key` is locked.
#[inline(never)]
pub(crate) fn step(thread: &Thread, key: usize, step: AtomicStep, passes_lock: bool) {
    let (op, order) = match step {
        AtomicStep::Load(LoadOrder::Relaxed) => (Op::Acquire, Order::Relaxed),
        AtomicStep::Load(_) => (Op::Acquire, Order::Acquire),
        AtomicStep::Store(order) | AtomicStep::Modify(order) => match order {
            StoreOrder::Relaxed => (Op::Release, Order::Relaxed),
            _ => (Op::Release, Order::Release),
        },
    };
    let replaces = matches!(step, AtomicStep::Store(_));
    event(thread, || {
        Event {
            order,
            ..object_event(op, key)
        }
        .with(Flags::PASSES_LOCK, passes_lock)
        .with(Flags::REPLACES, replaces)
    });
}

#[inline(always)]
pub(crate) fn lock(thread: &Thread, acquired: &Acquired<StackId>) {
    let (site, is_shared) = (acquired.held.site, acquired.held.mode == LockMode::Shared);
    at(thread, site.stack, || {
        let event = match (acquired.waits, is_shared) {
            (true, false) => object_event(Op::Lock, site.address),
            (true, true) => object_event(Op::ReadLock, site.address),
            (false, _) => object_event(Op::TryLock, site.address).with(Flags::SHARED, is_shared),
        };
        event
            .with(
                Flags::WRITERS_FIRST,
                acquired.precedence == Precedence::Writers,
            )
            .with(Flags::UNORDERED, !acquired.orders)
    });
}

#[inline(always)]
pub(crate) fn unlock(thread: &Thread, key: usize, mode: LockMode, orders: bool) {
    let op = match mode {
        LockMode::Exclusive => Op::Unlock,
        LockMode::Shared => Op::ReadUnlock,
    };
    event(thread, || {
        object_event(op, key).with(Flags::UNORDERED, !orders)
    });
}

/// The recording of the child of a fork starts with the locks that its thread had.
pub fn held_locks(thread: &Thread) {
    for held in thread.state.held().iter() {
        let event = object_event(Op::TryLock, held.site.address);
        at(thread, held.site.stack, || {
            event.with(Flags::SHARED, held.mode == LockMode::Shared)
        });
    }
}
