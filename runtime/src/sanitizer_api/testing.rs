//! What ThreadSanitizer exports for tests of a detector: a barrier that orders nothing.

use std::ffi::c_uint;
use std::sync::atomic::{AtomicU32, Ordering};

use racewarden_services::sink;

/// A barrier is one word: its parties, above them those that have arrived, and above those the
/// number of phases that are over.
const COUNT_BITS: u32 = 11;
const ARRIVAL: u32 = 1 << COUNT_BITS;
const PHASE: u32 = 1 << (2 * COUNT_BITS);

fn arrived(state: u32) -> u32 {
    match (state % PHASE / ARRIVAL + 1, state % ARRIVAL) {
        (count, parties) if count < parties => state + ARRIVAL,
        (_, parties) => (state / PHASE * PHASE).wrapping_add(PHASE) + parties,
    }
}

intercept! { call, real;
    fn __tsan_testonly_barrier_init(barrier: *mut u32, parties: c_uint) {
        if parties >= ARRIVAL {
            sink::fatal(&format!("a test's barrier may have {} parties at most", ARRIVAL - 1));
        }
        AtomicU32::from_ptr(barrier).store(parties, Ordering::SeqCst);
    }

    fn __tsan_testonly_barrier_wait(barrier: *mut u32) {
        let barrier = AtomicU32::from_ptr(barrier);
        let phase = barrier.update(Ordering::SeqCst, Ordering::SeqCst, arrived) / PHASE;
        let mut backoff = racewarden_sys::spin::Backoff::default();
        while barrier.load(Ordering::SeqCst) / PHASE == phase {
            backoff.wait();
        }
    }

    fn __tsan_testonly_shadow_stack_current_size() -> usize {
        call.with_thread(|thread, _| thread.fast().calls().known_depth()).unwrap_or(0)
    }
}
