//! The waits of `std::atomic`, `latch` and `barrier`, which from gcc 16 on are partly in libstdc++.so.
//!
//! The library loads the atomic unseen, and may give the value to the header's code in place of an
//! instrumented load. See `bits/atomic_wait.h`.

use racewarden_services::explore;
use racewarden_sys::real::Real;

use super::Call;
use super::exceptions::Function;

/// The start of `__wait_args_base`.
#[repr(C)]
pub(crate) struct Arguments {
    flags: u32,
    order: i32,
    old: u64,
    state: usize,
    /// The atomic itself, or a counter of the library's that stands in for it.
    object: usize,
}

/// `__wait_result_type`.
#[repr(C)]
pub(crate) struct Outcome {
    value: u64,
    flags: u8,
}

const HAS_VALUE: u8 = 1;

static WAIT: Real = Real::new("_ZNSt8__detail11__wait_implEPKvRNS_16__wait_args_baseE\0");
static WAIT_UNTIL: Real = Real::new(
    "_ZNSt8__detail17__wait_until_implEPKvRNS_16__wait_args_baseERKNSt6chrono8durationIlSt5ratioILl1ELl1000000000EEEE\0",
);
static SET_UP_PROXY: Real = Real::new("_ZNSt8__detail11__wait_args19_M_setup_proxy_waitEPKv\0");

/// The library has read the latest value of a word. Under exploration no later load may read an older one.
fn has_read_latest() {
    if explore::is_on() {
        explore::fences_every_thread();
    }
}

impl Call {
    /// # Safety
    ///
    /// The arguments are those of `real`, which is one of the two waits.
    unsafe fn waits_on_atomic(
        self,
        real: &Real,
        atomic: usize,
        arguments: *mut Arguments,
        deadline: usize,
    ) -> Outcome {
        type Wait = unsafe extern "C" fn(usize, *mut Arguments, usize) -> Outcome;
        // SAFETY: the caller's promise. The wait without a deadline ignores its third argument.
        unsafe {
            let mut outcome = std::mem::transmute::<Function, Wait>(self.function(real))(
                atomic, arguments, deadline,
            );
            has_read_latest();
            if (*arguments).object == atomic {
                // The caller then loads the value itself, in the order that the program asked for.
                outcome.flags &= !HAS_VALUE;
            }
            outcome
        }
    }
}

intercept! { call, real;
    fn _ZNSt8__detail11__wait_implEPKvRNS_16__wait_args_baseE(atomic: usize, arguments: *mut Arguments) -> Outcome {
        call.waits_on_atomic(&WAIT, atomic, arguments, 0)
    }

    fn _ZNSt8__detail17__wait_until_implEPKvRNS_16__wait_args_baseERKNSt6chrono8durationIlSt5ratioILl1ELl1000000000EEEE(
        atomic: usize, arguments: *mut Arguments, deadline: usize,
    ) -> Outcome {
        call.waits_on_atomic(&WAIT_UNTIL, atomic, arguments, deadline)
    }

    fn _ZNSt8__detail11__wait_args19_M_setup_proxy_waitEPKv(arguments: *mut Arguments, atomic: usize) -> bool {
        type SetUp = unsafe extern "C" fn(*mut Arguments, usize) -> bool;
        let uses_proxy = std::mem::transmute::<Function, SetUp>(call.function(&SET_UP_PROXY))(arguments, atomic);
        has_read_latest();
        uses_proxy
    }
}
