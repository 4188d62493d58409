//! The `g_atomic` functions, which are sequentially consistent. Most calls never come here: the macros of
//! the same names use the compiler's atomics.

use std::cell::Cell;
use std::ffi::c_int;

use racewarden_detect::atomic::Orders;
use racewarden_engine::{LoadOrder, StoreOrder};
use racewarden_services::{atomics, explore};

use super::{Flag, GLIB, Word, Wrapped};

const INT: usize = size_of::<c_int>();
const POINTER: usize = size_of::<usize>();

impl Wrapped {
    fn loads<R: Copy + Into<u128>>(self, address: usize, load: impl Fn() -> R) -> R {
        explore::read_point();
        self.with_thread(|thread, site| {
            atomics::load(thread, site.pc, address, LoadOrder::SeqCst, &load)
        })
        .unwrap_or_else(load)
    }

    fn stores(self, address: usize, size: usize, store: impl Fn()) {
        explore::write_point();
        self.with_thread(|thread, site| {
            atomics::store(thread, site.pc, address, size, StoreOrder::SeqCst, &store)
        })
        .unwrap_or_else(store);
    }

    fn modifies_if<R: Copy>(
        self,
        address: usize,
        size: usize,
        modify: impl Fn() -> R,
        has_written: fn(R) -> bool,
    ) -> R {
        const ORDERS: Orders = Orders {
            load: LoadOrder::SeqCst,
            store: StoreOrder::SeqCst,
            on_failure: LoadOrder::SeqCst,
        };
        explore::write_point();
        let result = Cell::new(None);
        let mut run = || {
            result.set(Some(modify()));
            result.get().is_some_and(has_written)
        };
        self.with_thread(|thread, site| {
            atomics::modify(thread, site.pc, address, size, ORDERS, &mut run)
        });
        result.get().unwrap_or_else(modify)
    }

    fn modifies<R: Copy>(self, address: usize, size: usize, modify: impl Fn() -> R) -> R {
        self.modifies_if(address, size, modify, |_| true)
    }

    fn compares_and_exchanges(
        self,
        address: usize,
        size: usize,
        exchange: impl Fn() -> Flag,
    ) -> Flag {
        self.modifies_if(address, size, exchange, |has_won| has_won != 0)
    }
}

library! { ATOMICS, sonames: GLIB, own_calls: Unchecked; call, real;
    fn g_atomic_int_get(atomic: usize) -> u32 { call.loads(atomic, || real(atomic)) }
    fn g_atomic_pointer_get(atomic: usize) -> u64 { call.loads(atomic, || real(atomic)) }
    fn g_atomic_int_set(atomic: usize, value: Word) { call.stores(atomic, INT, || real(atomic, value)) }
    fn g_atomic_pointer_set(atomic: usize, value: Word) { call.stores(atomic, POINTER, || real(atomic, value)) }

    fn g_atomic_int_add[
        "g_atomic_int_add", "g_atomic_int_exchange_and_add", "g_atomic_int_inc", "g_atomic_int_dec_and_test",
        "g_atomic_int_and", "g_atomic_int_or", "g_atomic_int_xor", "g_atomic_int_exchange",
    ](atomic: usize, value: Word) -> Word {
        call.modifies(atomic, INT, || real(atomic, value))
    }

    fn g_atomic_pointer_add[
        "g_atomic_pointer_add", "g_atomic_pointer_and", "g_atomic_pointer_or", "g_atomic_pointer_xor",
        "g_atomic_pointer_exchange",
    ](atomic: usize, value: Word) -> Word {
        call.modifies(atomic, POINTER, || real(atomic, value))
    }

    fn g_atomic_int_compare_and_exchange["g_atomic_int_compare_and_exchange", "g_atomic_int_compare_and_exchange_full"]
        (atomic: usize, old: Word, new: Word, seen: Word) -> Flag {
        call.compares_and_exchanges(atomic, INT, || real(atomic, old, new, seen))
    }

    fn g_atomic_pointer_compare_and_exchange["g_atomic_pointer_compare_and_exchange", "g_atomic_pointer_compare_and_exchange_full"]
        (atomic: usize, old: Word, new: Word, seen: Word) -> Flag {
        call.compares_and_exchanges(atomic, POINTER, || real(atomic, old, new, seen))
    }
}
