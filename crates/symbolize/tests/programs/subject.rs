// The tests assert this file's line numbers.
use std::ffi::c_char;
use std::sync::atomic::{AtomicU64, Ordering};

unsafe extern "C" {
    safe fn mark_call(name: *const c_char);
    safe fn mark_variable(name: *const c_char, address: *const AtomicU64);
}

static TOTAL: AtomicU64 = AtomicU64::new(0);

#[inline(always)]
fn deposit() {
    mark_call(c"inlined".as_ptr());
    TOTAL.fetch_add(1, Ordering::Relaxed);
}

#[inline(never)]
fn pay() {
    deposit();
}

#[unsafe(no_mangle)]
extern "C" fn subject() {
    pay();
    mark_variable(c"total".as_ptr(), &TOTAL);
}
