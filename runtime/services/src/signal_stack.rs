//! The alternate stack that each thread has until the program gives it one, so that an overflow of
//! its own can be reported.

use std::ffi::c_int;
use std::ops::Range;

use libc::{SS_DISABLE, stack_t};
use racewarden_sys::arch::{PAGE_BYTES, tls};
use racewarden_sys::{os, pages};

/// A handler of the program's that asks for an alternate stack, and has none, runs here too.
const STACK_BYTES: usize = 1 << 20;

/// The kernel limits the number of mappings, so one holds this many stacks.
const BATCH: usize = 16;

/// The stacks that no thread has.
pub(crate) struct Spares(Vec<usize>);

impl Spares {
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// An empty range if there is no room.
    pub fn take(&mut self) -> Range<usize> {
        if self.0.is_empty()
            && let Some(start) = pages::reserve(BATCH * STACK_BYTES, PAGE_BYTES)
        {
            self.0
                .extend((0..BATCH).map(|index| start + index * STACK_BYTES));
        }
        self.0
            .pop()
            .map_or(0..0, |start| start..start + STACK_BYTES)
    }

    pub fn put(&mut self, stack: Range<usize>) {
        self.0.extend((!stack.is_empty()).then_some(stack.start));
    }
}

const NONE: stack_t = stack_t {
    ss_sp: std::ptr::null_mut(),
    ss_flags: SS_DISABLE,
    ss_size: 0,
};

fn own() -> Option<stack_t> {
    let start = tls::signal_stack::get();
    (start != 0).then_some(stack_t {
        ss_sp: start as _,
        ss_flags: 0,
        ss_size: STACK_BYTES,
    })
}

/// Gives the calling thread `stack`, unless it has one.
pub fn install(stack: &Range<usize>) {
    tls::signal_stack::set(stack.start);
    let (Some(own), mut old) = (own(), NONE) else {
        return;
    };
    // SAFETY: the stack is this thread's until it has ended, and the old one was the program's.
    os::keeping_errno(|| unsafe {
        if libc::sigaltstack(&own, &mut old) == 0 && old.ss_flags & SS_DISABLE == 0 {
            libc::sigaltstack(&old, std::ptr::null_mut());
        }
    });
}

/// Does what `sigaltstack` would if our stack were not there.
///
/// # Safety
///
/// As for `sigaltstack`.
pub unsafe fn exchange(new: *const stack_t, old: *mut stack_t) -> c_int {
    // SAFETY: the caller's promise.
    unsafe {
        let own = own();
        let is_off = new.as_ref().is_some_and(|new| new.ss_flags == SS_DISABLE);
        let status = libc::sigaltstack(own.as_ref().filter(|_| is_off).map_or(new, |own| own), old);
        if status == 0 && !old.is_null() && own.is_some_and(|own| own.ss_sp == (*old).ss_sp) {
            *old = NONE;
        }
        status
    }
}
