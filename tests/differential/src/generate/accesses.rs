//! Random ways to make one access.

use super::Generator;
use crate::program::Order::{AcqRel, Acquire, Consume, Relaxed, Release, SeqCst};
use crate::program::{CasHook, Hook, Modify, Op, Order, Outcome, Span};

pub const SIZES: [usize; 5] = [1, 2, 4, 8, 16];
pub const ORDERS: [Order; 6] = [Relaxed, Consume, Acquire, Release, AcqRel, SeqCst];

/// The nearest order that a load can have.
fn of_load(order: Order) -> Order {
    match order {
        Release => Relaxed,
        AcqRel => Acquire,
        order => order,
    }
}

/// The nearest order that a store can have.
fn of_store(order: Order) -> Order {
    match order {
        Consume | Acquire => Relaxed,
        AcqRel => Release,
        order => order,
    }
}

impl Generator {
    pub(super) fn plain(&mut self, span: Span, writes: bool) -> Op {
        let hook = match self.rng.u32(..20) {
            _ if !SIZES.contains(&span.size) => Hook::Range,
            0 => Hook::Range,
            1 => Hook::Volatile,
            2 if writes => Hook::ReadWrite,
            3..6 => Hook::Unaligned,
            _ => Hook::Sized,
        };
        match (writes, hook == Hook::Range && self.chance(40)) {
            (true, true) => Op::Memset(span),
            (false, true) => Op::Memcmp(span, span),
            (true, false) => Op::Write(span, hook),
            (false, false) => Op::Read(span, hook),
        }
    }

    fn cas_hook(&mut self, span: Span) -> CasHook {
        let hooks = [CasHook::Strong, CasHook::Weak, CasHook::Value];
        self.pick(&hooks[..if span.size == 16 { 2 } else { 3 }])
    }

    /// A load, or a compare-exchange that fails.
    pub(super) fn atomic_read(&mut self, span: Span, order: Order) -> Op {
        if self.chance(75) {
            return Op::Load(span, of_load(order));
        }
        let (hook, success) = (self.cas_hook(span), self.pick(&ORDERS));
        Op::Cas(span, hook, success, of_load(order), Outcome::Fails)
    }

    /// A read-modify-write, or a compare-exchange that succeeds.
    pub(super) fn atomic_modify(&mut self, span: Span, order: Order) -> Op {
        use Modify::{Add, And, Exchange, Nand, Or, Sub, Xor};
        if self.chance(70) {
            return Op::Rmw(
                span,
                self.pick(&[Exchange, Add, Sub, And, Or, Xor, Nand]),
                order,
            );
        }
        let (hook, failure) = (self.cas_hook(span), self.pick(&ORDERS));
        Op::Cas(span, hook, order, of_load(failure), Outcome::Succeeds)
    }

    pub(super) fn atomic(&mut self, span: Span, writes: bool, order: Order) -> Op {
        match writes {
            false => self.atomic_read(span, order),
            true if self.chance(50) => Op::Store(span, of_store(order)),
            true => self.atomic_modify(span, order),
        }
    }
}
