//! Hands values over through crates that by default use inline assembly. With an argument, nothing
//! orders the reads.

use std::sync::atomic::AtomicBool;
use std::thread;

use portable_atomic::AtomicU128;
use portable_atomic::Ordering::{Acquire, Relaxed, Release};

static mut BY_ATOMIC: u64 = 0;
static mut BY_PIPE: u64 = 0;
static FLAG: AtomicU128 = AtomicU128::new(0);
static IS_SENT: AtomicBool = AtomicBool::new(false);

fn main() {
    let is_ordered = std::env::args().len() == 1;
    let (reader, writer) = rustix::pipe::pipe().unwrap();
    thread::scope(|scope| {
        // The handle is kept, since dropping it after the thread has ended would order the reads.
        let _sender = scope.spawn(|| {
            unsafe { BY_ATOMIC = 1 }; // <- site
            FLAG.store(1, Release);
            unsafe { BY_PIPE = 2 }; // <- site
            rustix::io::write(&writer, b"x").unwrap();
            IS_SENT.store(true, Relaxed);
        });
        while !IS_SENT.load(Relaxed) {
            thread::yield_now();
        }
        assert_eq!(FLAG.load(if is_ordered { Acquire } else { Relaxed }), 1);
        assert_eq!(unsafe { BY_ATOMIC }, 1);
        if is_ordered {
            rustix::io::read(&reader, &mut [0]).unwrap();
        }
        assert_eq!(unsafe { BY_PIPE }, 2);
    });
}
