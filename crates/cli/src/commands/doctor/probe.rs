//! One race. The relaxed flag fixes the schedule and orders nothing.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

static mut SHARED: u32 = 0;
static WRITTEN: AtomicBool = AtomicBool::new(false);

fn main() {
    // Neither `unsafe` block is sound: they are the race.
    let writer = thread::spawn(|| {
        unsafe { SHARED = 1 };
        WRITTEN.store(true, Relaxed);
    });
    while !WRITTEN.load(Relaxed) {
        thread::yield_now();
    }
    unsafe { SHARED = 2 };
    writer.join().unwrap();
}
