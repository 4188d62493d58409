//! Tests for libtest to run: two that share a race, and two that deadlock.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Barrier, Mutex, mpsc};
use std::thread;

static TURN: AtomicU8 = AtomicU8::new(0);
static mut HITS: u64 = 0;

fn hit(mine: u8) {
    while TURN.load(Relaxed) != mine {
        thread::yield_now();
    }
    unsafe { HITS = 1 };
    TURN.store(1 - mine, Relaxed);
}

fn clash() {
    for thread in [0, 1].map(|mine| thread::spawn(move || hit(mine))) {
        thread.join().unwrap();
    }
}

#[test]
fn racy_first() {
    clash();
}

#[test]
fn racy_second() {
    clash();
}

#[test]
fn sender_kept() {
    let (_sender, receiver) = mpsc::channel::<u8>();
    receiver.recv().unwrap();
}

#[test]
fn crossed() {
    static LOCKS: [Mutex<()>; 2] = [const { Mutex::new(()) }; 2];
    static BOTH_HOLD: Barrier = Barrier::new(2);
    thread::spawn(|| {
        let _held = LOCKS[0].lock();
        BOTH_HOLD.wait();
        drop(LOCKS[1].lock());
    });
    let _held = LOCKS[1].lock();
    BOTH_HOLD.wait();
    drop(LOCKS[0].lock());
}
