//! Rust races with C on one counter, and with C++ on another.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

unsafe extern "C" {
    fn count_in_c(counter: *mut u32);
    fn reset_in_cpp(counter: *mut u32);
}

static mut COUNTED: u32 = 0;
static mut RESET: u32 = 0;
static DONE: AtomicBool = AtomicBool::new(false);

fn main() {
    // SAFETY: none; these are the races.
    let foreign = std::thread::spawn(|| unsafe {
        count_in_c(&raw mut COUNTED); // <- site
        reset_in_cpp(&raw mut RESET); // <- site
        DONE.store(true, Relaxed);
    });
    while !DONE.load(Relaxed) {
        std::thread::yield_now();
    }
    // SAFETY: none; these are the races.
    unsafe {
        COUNTED = 7; // <- site
        RESET = 7; // <- site
    }
    foreign.join().unwrap();
}
