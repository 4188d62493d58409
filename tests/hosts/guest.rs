//! A Rust library for a plain host. `run(1)` races.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static mut COUNT: u32 = 0;
static LOCK: Mutex<()> = Mutex::new(());
static IS_DONE: AtomicBool = AtomicBool::new(false);

#[unsafe(no_mangle)]
pub extern "C" fn run(is_racy: i32) -> i32 {
    let bump = move || {
        let _guard = (is_racy == 0).then(|| LOCK.lock());
        unsafe { COUNT += 1 }; // <- site
    };
    let other = std::thread::spawn(move || {
        bump();
        IS_DONE.store(true, Relaxed);
    });
    while !IS_DONE.load(Relaxed) {
        std::thread::yield_now();
    }
    bump();
    other.join().is_err().into()
}
