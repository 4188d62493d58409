//! Atomic operations and fences. Each hook performs its operation, at least as strongly as asked.

use std::ffi::c_int;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::sync::atomic::{compiler_fence, fence};

use portable_atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicU128};
use racewarden_engine::{LoadOrder, Order, StoreOrder};

use crate::arch::stubs::hook_stub;
use crate::arch::tls;
use crate::explore::{self, Operation};
use crate::stacks::Site;
use crate::thread::Thread;

/// Reads a `memory_order`. gcc sets higher bits for `__sync` builtins and lock elision.
#[inline(always)]
fn order(code: c_int) -> Order {
    match code & 0xff {
        _ if crate::options::FORCES_SEQ_CST.is_on() => Order::SeqCst,
        0 => Order::Relaxed,
        // Compilers treat consume as acquire.
        1 | 2 => Order::Acquire,
        3 => Order::Release,
        4 => Order::AcqRel,
        _ => Order::SeqCst,
    }
}

#[inline(always)]
fn site() -> Site {
    Site::hook(tls::caller::get())
}

#[inline(always)]
fn modify<A, T: Default>(
    atomic: &A,
    success: c_int,
    failure: c_int,
    operation: impl Fn() -> Result<T, T>,
) -> Result<T, T> {
    if explore::is_on() {
        return modify_explored(atomic, success, failure, &{ operation });
    }
    let (site, address) = (site(), std::ptr::from_ref(atomic) as usize);
    let orders = (order(success), order(failure).load());
    Thread::with(|thread| thread.atomic_modify(site, address, orders, &operation))
        .unwrap_or_else(operation)
}

#[cold]
#[inline(never)]
fn modify_explored<A, T: Default>(
    atomic: &A,
    success: c_int,
    failure: c_int,
    operation: &dyn Fn() -> Result<T, T>,
) -> Result<T, T> {
    let (site, address) = (site(), std::ptr::from_ref(atomic) as usize);
    let (success, failure) = (order(success), order(failure).load());
    let write =
        |thread: &mut Thread| thread.atomic_modify(site, address, (success, failure), operation);
    let step = step(site, atomic);
    Thread::with(|thread| step.write(thread, (success.store(), failure), write))
        .unwrap_or_else(operation)
}

/// Takes the step of an operation under exploration.
fn step<A>(site: Site, atomic: &A) -> Operation {
    // SAFETY: only the hooks come here, with the program's atomic integer.
    unsafe { Operation::begin(site, atomic) }
}

/// The hooks take references: the program passes the address of an atomic object that it may use.
macro_rules! atomic_hooks {
    ($module:ident, $bits:literal, $atomic:ty, $value:ty) => {
        mod $module {
            use super::*;

            hook_stub!(concat!("__tsan_atomic", $bits, "_load"), load);
            extern "C" fn load(atomic: &$atomic, code: c_int) -> $value {
                if explore::is_on() {
                    return load_explored(atomic, code);
                }
                let site = site();
                Thread::with(|thread| load_on(thread, site, atomic, code))
                    .unwrap_or_else(|| atomic.load(SeqCst))
            }

            #[inline(always)]
            fn load_on(thread: &mut Thread, site: Site, atomic: &$atomic, code: c_int) -> $value {
                let address = std::ptr::from_ref(atomic) as usize;
                thread.atomic_load(site, address, order(code).load(), || atomic.load(SeqCst))
            }

            #[cold]
            #[inline(never)]
            extern "C" fn load_explored(atomic: &$atomic, code: c_int) -> $value {
                let site = site();
                let step = step(site, atomic);
                let load = |thread: &mut Thread| match step.load_stale(thread, order(code).load()) {
                    Some(bits) => bits as $value,
                    None => load_on(thread, site, atomic, code),
                };
                Thread::with(load).unwrap_or_else(|| atomic.load(SeqCst))
            }

            hook_stub!(concat!("__tsan_atomic", $bits, "_store"), store);
            extern "C" fn store(atomic: &$atomic, value: $value, code: c_int) {
                if explore::is_on() {
                    return store_explored(atomic, value, code);
                }
                let site = site();
                Thread::with(|thread| store_on(thread, site, atomic, value, code))
                    .unwrap_or_else(|| atomic.store(value, SeqCst))
            }

            #[inline(always)]
            fn store_on(thread: &mut Thread, site: Site, atomic: &$atomic, value: $value, code: c_int) {
                let (address, order) = (std::ptr::from_ref(atomic) as usize, order(code).store());
                let store = || match order {
                    StoreOrder::SeqCst => atomic.store(value, SeqCst),
                    _ => atomic.store(value, Release),
                };
                thread.atomic_store(site, address, $bits / 8, order, store);
            }

            #[cold]
            #[inline(never)]
            extern "C" fn store_explored(atomic: &$atomic, value: $value, code: c_int) {
                let site = site();
                let (step, orders) = (step(site, atomic), (order(code).store(), LoadOrder::Relaxed));
                let write = |thread: &mut Thread| {
                    store_on(thread, site, atomic, value, code);
                    Ok::<(), ()>(())
                };
                if Thread::with(|thread| step.write(thread, orders, write)).is_none() {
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
                modify(atomic, success, failure, operation).unwrap_or_else(|seen| seen)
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
                let (step, orders) = (step(site, atomic), (StoreOrder::Relaxed, order(failure).load()));
                let read = |thread: &mut Thread| Err::<(), _>(load_on(thread, site, atomic, failure));
                let fail = |thread: &mut Thread| {
                    step.fails_spuriously(thread, expected.into()) && step.write(thread, orders, read).is_err()
                };
                Thread::with(fail) == Some(true)
            }
        }
    };
    (@modify $bits:literal, $atomic:ty, $value:ty: $($hook:ident $method:ident),*) => {$(
        hook_stub!(concat!("__tsan_atomic", $bits, "_", stringify!($hook)), $hook);
        extern "C" fn $hook(atomic: &$atomic, value: $value, code: c_int) -> $value {
            modify(atomic, code, code, move || Ok(atomic.$method(value, SeqCst))).unwrap_or_else(|old| old)
        }
    )*};
}

atomic_hooks!(bits8, 8, AtomicU8, u8);
atomic_hooks!(bits16, 16, AtomicU16, u16);
atomic_hooks!(bits32, 32, AtomicU32, u32);
atomic_hooks!(bits64, 64, AtomicU64, u64);
atomic_hooks!(bits128, 128, AtomicU128, u128);

#[unsafe(no_mangle)]
extern "C" fn __tsan_atomic_thread_fence(code: c_int) {
    if explore::is_on() {
        explore::fence(order(code));
    } else {
        Thread::with(|thread| thread.fence(order(code)));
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
