//! The hooks that turn what the runtime does into events.

use std::ops::Range;

use racewarden_engine::lock_order::Precedence;
use racewarden_engine::{AccessKind, LoadOrder, LockMode, Order, StoreOrder};
use racewarden_recording::{ANNOTATED, Event, Flags, MOST_ACCESS_BYTES, Op};
use racewarden_report::raw::ThreadNumber;

use super::{enqueue, is_on, put};
use crate::heap::Block;
use crate::locks::{LockSite, Rules, Taking};
use crate::shadow::address_of_key;
use crate::stacks::{Site, StackId};
use crate::thread::{Step, Thread};

/// An event on the object that has `key` for an address.
fn on_object(op: Op, key: usize) -> Event {
    let address = address_of_key(key);
    let space = if address == key { 0 } else { ANNOTATED.start };
    Event::new(op, space + address as u64, 0)
}

fn on_bytes(op: Op, bytes: Range<usize>) -> Event {
    Event::new(op, bytes.start as u64, bytes.len() as u64)
}

/// The allocation or release of `block`, which counts as a write if it is `watched`.
pub(super) fn on_block(op: Op, block: Block, watched: bool) -> Event {
    let event = Event {
        slack: (block.capacity() - block.size()) as u32,
        ..on_bytes(op, block.address()..block.address() + block.size())
    };
    event.with(Flags::UNCHECKED, !watched)
}

/// The object at `key` is ended.
#[inline(always)]
pub(crate) fn reset(key: usize) {
    if is_on() {
        enqueue(on_object(Op::Reset, key));
    }
}

/// Something happens to memory that no thread answers for. Any lock may be held.
#[inline(always)]
pub(crate) fn memory(op: Op, bytes: Range<usize>) {
    if is_on() && !bytes.is_empty() {
        enqueue(on_bytes(op, bytes));
    }
}

/// Memory loses its past.
#[inline(always)]
pub(crate) fn forget(bytes: Range<usize>) {
    memory(Op::Forget, bytes);
}

/// A block is allocated or freed when no thread can be asked.
#[inline(always)]
pub(crate) fn block(op: Op, block: Block) {
    if is_on() {
        enqueue(on_block(op, block, false));
    }
}

impl Thread {
    #[inline(always)]
    fn tape(&self, stack: StackId, event: impl FnOnce() -> Event) {
        if is_on() {
            put(self.identity.number, stack, event());
        }
    }

    /// A step on the object at `key`, or on nothing, whose place no report shows.
    #[inline(always)]
    pub(crate) fn record_op(&self, op: Op, key: usize) {
        self.tape(StackId::ROOT, || on_object(op, key));
    }

    /// A fork at `stack`, or a join.
    pub(crate) fn record_thread(&self, op: Op, other: ThreadNumber, stack: StackId) {
        self.tape(stack, || Event::new(op, other, 0));
    }

    pub(crate) fn record_stack(&self, bytes: Range<usize>) {
        self.tape(StackId::ROOT, || on_bytes(Op::OwnStack, bytes));
    }

    /// The caller has asked [`is_on`].
    #[inline(never)]
    pub(crate) fn record_access(&mut self, site: Site, bytes: Range<usize>, kind: AccessKind) {
        use AccessKind::{AtomicRead, AtomicWrite, Read};
        let op = if matches!(kind, Read | AtomicRead) {
            Op::Read
        } else {
            Op::Write
        };
        // The run takes this for no race, as the descriptor was replaced unseen.
        if self.shadow.conflicts.has_race() && crate::descriptors::is_outdated(bytes.start) {
            forget(bytes.clone());
        }
        let (stack, most) = (self.stack_id(site), MOST_ACCESS_BYTES as usize);
        for start in bytes.clone().step_by(most) {
            let event = on_bytes(op, start..bytes.end.min(start + most));
            let event = event.with(Flags::ATOMIC, matches!(kind, AtomicRead | AtomicWrite));
            put(self.identity.number, stack, event);
        }
    }

    #[inline(always)]
    pub(crate) fn record_block(&self, op: Op, block: Block, stack: StackId, watched: bool) {
        self.tape(stack, || on_block(op, block, watched));
    }

    pub(crate) fn record_unmap(&mut self, site: Site, bytes: Range<usize>, watched: bool) {
        if is_on() {
            let stack = self.stack_id(site);
            self.tape(stack, || {
                on_bytes(Op::Unmap, bytes).with(Flags::UNCHECKED, !watched)
            });
        }
    }

    /// The object at `key` is locked, and the caller has asked [`is_on`].
    #[inline(never)]
    pub(crate) fn record_step(&self, key: usize, step: Step, passes_lock: bool) {
        let (op, order) = match step {
            Step::Load(LoadOrder::Relaxed) => (Op::Acquire, Order::Relaxed),
            Step::Load(_) => (Op::Acquire, Order::Acquire),
            Step::Store(order) | Step::Modify(order) => match order {
                StoreOrder::Relaxed => (Op::Release, Order::Relaxed),
                _ => (Op::Release, Order::Release),
            },
        };
        let event = Event {
            order,
            ..on_object(op, key)
        };
        let event = (event.with(Flags::PASSES_LOCK, passes_lock))
            .with(Flags::REPLACES, matches!(step, Step::Store(_)));
        put(self.identity.number, StackId::ROOT, event);
    }

    #[inline(always)]
    pub(crate) fn record_fence(&self, order: Order) {
        self.tape(StackId::ROOT, || Event {
            order,
            ..Event::new(Op::Fence, 0, 0)
        });
    }

    pub(crate) fn record_arrival(&self, address: usize, parties: u32) {
        self.tape(StackId::ROOT, || {
            Event::new(Op::Arrive, address as u64, parties.into())
        });
    }

    fn with_lock_order(&self, event: Event, rules: Rules) -> Event {
        event.with(
            Flags::UNORDERED,
            rules == Rules::Rust || self.ignoring_sync != 0,
        )
    }

    /// Taking a lock again waits for nobody.
    #[inline(always)]
    pub(crate) fn record_lock(&self, site: LockSite, how: Taking, is_recursive: bool) {
        self.tape(site.stack, || {
            let (waits, is_shared) = (how.waits && !is_recursive, how.mode == LockMode::Shared);
            let event = match (waits, is_shared) {
                (true, false) => on_object(Op::Lock, site.address),
                (true, true) => on_object(Op::ReadLock, site.address),
                (false, _) => on_object(Op::TryLock, site.address).with(Flags::SHARED, is_shared),
            };
            let event = event.with(Flags::WRITERS_FIRST, how.precedence == Precedence::Writers);
            self.with_lock_order(event, how.rules)
        });
    }

    #[inline(always)]
    pub(crate) fn record_unlock(&self, key: usize, mode: LockMode, rules: Rules) {
        self.tape(StackId::ROOT, || {
            let op = match mode {
                LockMode::Exclusive => Op::Unlock,
                LockMode::Shared => Op::ReadUnlock,
            };
            self.with_lock_order(on_object(op, key), rules)
        });
    }

    pub(crate) fn record_conversion(&self, key: usize, mode: LockMode) {
        self.tape(StackId::ROOT, || {
            on_object(Op::Convert, key).with(Flags::SHARED, mode == LockMode::Shared)
        });
    }

    /// The child of a fork starts with the locks that its thread had.
    pub(super) fn record_holds(&self) {
        for hold in self.log.holds().iter() {
            let event = on_object(Op::TryLock, hold.site.address);
            self.tape(hold.site.stack, || {
                event.with(Flags::SHARED, hold.mode == LockMode::Shared)
            });
        }
    }
}
