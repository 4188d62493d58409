//! The PyO3 twin of the extension in tests/hosts/tally.c, for the same tests.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use pyo3::prelude::*;

static mut GUARDED: u64 = 0;
static mut RELEASED: u64 = 0;
static MUTEX: Mutex<()> = Mutex::new(());

#[pyfunction]
fn add_holding() -> u64 {
    // SAFETY: the caller holds the interpreter lock.
    unsafe {
        GUARDED += 1;
        GUARDED
    }
}

/// Fixes the order of events, and adds no happens-before edge.
fn await_step(steps: &AtomicU32, wanted: u32) {
    while steps.load(Relaxed) < wanted {
        std::thread::yield_now();
    }
}

/// Both threads stay outside the interpreter until each has had its turn.
#[pyfunction]
fn add_released(python: Python<'_>, is_locked: bool) -> u64 {
    static ARRIVED: AtomicU32 = AtomicU32::new(0);
    static DONE: AtomicU32 = AtomicU32::new(0);
    python.detach(|| {
        let turn = ARRIVED.fetch_add(1, Relaxed);
        await_step(&ARRIVED, 2);
        await_step(&DONE, turn);
        let guard = is_locked.then(|| MUTEX.lock());
        // SAFETY: the mutex guards it. Without that, this is the planted race.
        let total = unsafe {
            RELEASED += 1;
            RELEASED
        };
        drop(guard);
        DONE.fetch_add(1, Relaxed);
        await_step(&DONE, 2);
        total
    })
}

#[pymodule]
fn tally(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(add_holding, module)?)?;
    module.add_function(wrap_pyfunction!(add_released, module)?)
}
