//! Atomic operations and fences. Each hook performs its operation, at least as strongly as asked.

use std::ffi::c_int;
use std::ops::Range;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::sync::atomic::{compiler_fence, fence};

use portable_atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicU128};
use racewarden_detect::atomic::{self, Orders};
use racewarden_engine::{LoadOrder, Order, StoreOrder};
use racewarden_services::explore::{self, Operation};
use racewarden_services::state::Thread;
use racewarden_services::{atomics, entry, kernel};
use racewarden_store::stacks::Site;
use racewarden_sys::arch::tls;
use racewarden_sys::{hook_stub, options};

/// Each `memory_order`, by its code. Compilers treat consume as acquire.
const ORDERS: [Order; 6] = [
    Order::Relaxed,
    Order::Acquire,
    Order::Acquire,
    Order::Release,
    Order::AcqRel,
    Order::SeqCst,
];

/// The place of a `memory_order` in [`ORDERS`]. gcc sets higher bits for `__sync` builtins and lock
/// elision.
#[inline(always)]
fn index(code: c_int) -> usize {
    match options::FORCES_SEQ_CST.is_on() {
        true => ORDERS.len() - 1,
        false => usize::from(code as u8).min(ORDERS.len() - 1),
    }
}

#[inline(always)]
fn order(code: c_int) -> Order {
    ORDERS[index(code)]
}

/// The two halves of an order, from a table so that no branch depends on it.
#[inline(always)]
fn halves(code: c_int) -> (LoadOrder, StoreOrder) {
    const HALVES: [(LoadOrder, StoreOrder); ORDERS.len()] = {
        let (mut halves, mut index) = ([(LoadOrder::Relaxed, StoreOrder::Relaxed); _], 0);
        while index < ORDERS.len() {
            halves[index] = (ORDERS[index].load(), ORDERS[index].store());
            index += 1;
        }
        halves
    };
    HALVES[index(code)]
}

#[inline(always)]
fn site() -> Site {
    Site::hook(tls::caller::get())
}

/// `operation` gives the old value, as an error if it was a compare-exchange that failed.
#[inline(always)]
fn modify<A, T: Default>(
    atomic: &A,
    success: c_int,
    failure: c_int,
    operation: impl Fn() -> Result<T, T>,
) -> T {
    let mut old = T::default();
    let mut operation = || {
        let outcome = operation();
        let has_written = outcome.is_ok();
        old = outcome.unwrap_or_else(|seen| seen);
        has_written
    };
    let address = std::ptr::from_ref(atomic) as usize;
    if kernel::atomics_are_watched() {
        modify_watched(atomic, success, failure, &mut operation);
    } else {
        modify_bytes(
            address..address + size_of::<A>(),
            success,
            failure,
            &mut operation,
        );
    }
    old
}

#[inline(always)]
fn orders(success: c_int, failure: c_int) -> Orders {
    let ((load, store), (on_failure, _)) = (halves(success), halves(failure));
    Orders {
        load,
        store,
        on_failure,
    }
}

/// The one copy that all operations of all sizes share. `operation` tells whether it has written.
#[inline(never)]
fn modify_bytes(
    bytes: Range<usize>,
    success: c_int,
    failure: c_int,
    operation: &mut dyn FnMut() -> bool,
) {
    let (pc, orders) = (site().pc, orders(success, failure));
    entry::with(
        #[inline(always)]
        |thread| {
            atomics::modify(
                thread,
                pc,
                bytes.start,
                bytes.end - bytes.start,
                orders,
                operation,
            )
        },
    )
    .unwrap_or_else(operation);
}

#[cold]
#[inline(never)]
fn modify_watched<A>(
    atomic: &A,
    success: c_int,
    failure: c_int,
    operation: &mut dyn FnMut() -> bool,
) {
    let (site, address) = (site(), std::ptr::from_ref(atomic) as usize);
    let (step, orders) = (step(site, atomic), orders(success, failure));
    let bytes = address..address + size_of::<A>();
    let write = |thread: &mut Thread| {
        kernel::before_atomic_write(thread, address, None);
        let outcome = modify_on(thread, site, bytes, orders, operation);
        kernel::after_atomic_read(thread, address);
        outcome
    };
    let run = |thread: &mut Thread| match step {
        Some(step) => _ = step.write(thread, (orders.store, orders.on_failure), write),
        None => _ = write(thread),
    };
    if entry::with(run).is_none() {
        operation();
    }
}

/// An error if it has not written.
#[inline(never)]
fn modify_on(
    thread: &mut Thread,
    site: Site,
    bytes: Range<usize>,
    orders: Orders,
    operation: &mut dyn FnMut() -> bool,
) -> Result<(), ()> {
    atomics::modify(thread, site.pc, bytes.start, bytes.len(), orders, operation)
        .then_some(())
        .ok_or(())
}

/// Takes the step of an operation, if the run is explored.
fn step<A>(site: Site, atomic: &A) -> Option<Operation> {
    // SAFETY: only the hooks come here, with the program's atomic integer.
    explore::is_on().then(|| unsafe { Operation::begin(site, atomic) })
}

/// The hooks take references: the program passes the address of an atomic object that it may use.
macro_rules! atomic_hooks {
    ($module:ident, $bits:literal, $atomic:ty, $value:ty) => {
        mod $module {
            use super::*;

            hook_stub!(concat!("__tsan_atomic", $bits, "_load"), load);
            extern "C" fn load(atomic: &$atomic, code: c_int) -> $value {
                if kernel::atomics_are_watched() {
                    return load_watched(atomic, code);
                }
                let site = site();
                entry::with(|thread| load_on(thread, site, atomic, code))
                    .unwrap_or_else(|| atomic.load(SeqCst))
            }

            #[inline(always)]
            fn load_on(thread: &mut Thread, site: Site, atomic: &$atomic, code: c_int) -> $value {
                let address = std::ptr::from_ref(atomic) as usize;
                atomics::load(thread, site.pc, address, halves(code).0, || atomic.load(SeqCst))
            }

            #[cold]
            #[inline(never)]
            extern "C" fn load_watched(atomic: &$atomic, code: c_int) -> $value {
                let site = site();
                let step = step(site, atomic);
                let load = |thread: &mut Thread| {
                    let value = match step.and_then(|it| it.load_stale(thread, halves(code).0)) {
                        Some(bits) => bits as $value,
                        None => load_on(thread, site, atomic, code),
                    };
                    kernel::after_atomic_read(thread, std::ptr::from_ref(atomic) as usize);
                    value
                };
                entry::with(load).unwrap_or_else(|| atomic.load(SeqCst))
            }

            hook_stub!(concat!("__tsan_atomic", $bits, "_store"), store);
            extern "C" fn store(atomic: &$atomic, value: $value, code: c_int) {
                if kernel::atomics_are_watched() {
                    return store_watched(atomic, value, code);
                }
                let site = site();
                entry::with(|thread| store_on(thread, site, atomic, value, code))
                    .unwrap_or_else(|| atomic.store(value, SeqCst))
            }

            #[inline(always)]
            fn store_on(thread: &mut Thread, site: Site, atomic: &$atomic, value: $value, code: c_int) {
                let (address, order) = (std::ptr::from_ref(atomic) as usize, halves(code).1);
                let store = || match order {
                    StoreOrder::SeqCst => atomic.store(value, SeqCst),
                    _ => atomic.store(value, Release),
                };
                atomics::store(thread, site.pc, address, $bits / 8, order, store);
            }

            #[cold]
            #[inline(never)]
            extern "C" fn store_watched(atomic: &$atomic, value: $value, code: c_int) {
                let site = site();
                let (step, orders) = (step(site, atomic), (halves(code).1, LoadOrder::Relaxed));
                let write = |thread: &mut Thread| {
                    let address = std::ptr::from_ref(atomic) as usize;
                    kernel::before_atomic_write(thread, address, Some(value as u32));
                    store_on(thread, site, atomic, value, code);
                    Ok::<(), ()>(())
                };
                let run = |thread: &mut Thread| match step {
                    Some(step) => _ = step.write(thread, orders, write),
                    None => _ = write(thread),
                };
                if entry::with(run).is_none() {
                    atomic.store(value, SeqCst);
                }
            }

            atomic_hooks!(@modify $bits, $atomic, $value: exchange swap, fetch_add fetch_add,
                fetch_sub fetch_sub, fetch_and fetch_and, fetch_or fetch_or, fetch_xor fetch_xor,
                fetch_nand fetch_nand);

            hook_stub!(concat!("__tsan_atomic", $bits, "_compare_exchange_val"), compare_and_swap);
            extern "C" fn compare_and_swap(
                atomic: &$atomic, expected: $value, new: $value, success: c_int, failure: c_int,
            ) -> $value {
                let operation = move || atomic.compare_exchange(expected, new, SeqCst, SeqCst);
                modify(atomic, success, failure, operation)
            }

            hook_stub!(concat!("__tsan_atomic", $bits, "_compare_exchange_strong"), compare_exchange);
            unsafe extern "C" fn compare_exchange(
                atomic: &$atomic, expected: *mut $value, new: $value, success: c_int, failure: c_int,
            ) -> c_int {
                // SAFETY: the program passes its own variable. On success another thread may own
                // it already, so it is written on failure only.
                unsafe {
                    let wanted = expected.read_unaligned();
                    let seen = compare_and_swap(atomic, wanted, new, success, failure);
                    if seen != wanted {
                        expected.write_unaligned(seen);
                    }
                    c_int::from(seen == wanted)
                }
            }

            hook_stub!(concat!("__tsan_atomic", $bits, "_compare_exchange_weak"), compare_exchange_weak);
            unsafe extern "C" fn compare_exchange_weak(
                atomic: &$atomic, expected: *mut $value, new: $value, success: c_int, failure: c_int,
            ) -> c_int {
                // SAFETY: as above.
                unsafe {
                    if explore::is_on() && fails_spuriously(atomic, expected.read_unaligned(), failure) {
                        return 0;
                    }
                    compare_exchange(atomic, expected, new, success, failure)
                }
            }

            #[cold]
            #[inline(never)]
            fn fails_spuriously(atomic: &$atomic, expected: $value, failure: c_int) -> bool {
                let site = site();
                let (step, orders) = (step(site, atomic), (StoreOrder::Relaxed, halves(failure).0));
                let read = |thread: &mut Thread| Err::<(), _>(load_on(thread, site, atomic, failure));
                let fail = |thread: &mut Thread| {
                    step.is_some_and(|it| it.fails_spuriously(thread, expected.into()) && it.write(thread, orders, read).is_err())
                };
                entry::with(fail) == Some(true)
            }
        }
    };
    (@modify $bits:literal, $atomic:ty, $value:ty: $($hook:ident $method:ident),*) => {$(
        hook_stub!(concat!("__tsan_atomic", $bits, "_", stringify!($hook)), $hook);
        extern "C" fn $hook(atomic: &$atomic, value: $value, code: c_int) -> $value {
            modify(atomic, code, code, move || Ok(atomic.$method(value, SeqCst)))
        }
    )*};
}

atomic_hooks!(bits8, 8, AtomicU8, u8);
atomic_hooks!(bits16, 16, AtomicU16, u16);
atomic_hooks!(bits32, 32, AtomicU32, u32);
atomic_hooks!(bits64, 64, AtomicU64, u64);
atomic_hooks!(bits128, 128, AtomicU128, u128);

// The pass that calls this names it.
hook_stub!("__tsan_store", before_min_or_max);
extern "C" fn before_min_or_max(address: usize) {
    let pc = site().pc;
    entry::with(|thread| atomics::before_min_or_max(thread, pc, address));
}

#[unsafe(no_mangle)]
extern "C" fn __tsan_atomic_thread_fence(code: c_int) {
    if explore::is_on() {
        explore::fence(order(code));
    } else {
        entry::with(|thread| atomic::fence(thread, order(code)));
    }
    match order(code) {
        Order::SeqCst => fence(SeqCst),
        _ => fence(std::sync::atomic::Ordering::AcqRel),
    }
}

/// Orders a thread with its own signal handlers, which program order does already.
#[unsafe(no_mangle)]
extern "C" fn __tsan_atomic_signal_fence(_code: c_int) {
    compiler_fence(SeqCst);
}
