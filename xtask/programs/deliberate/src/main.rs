//! Safe code that runs into the races which crossbeam makes on purpose.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crossbeam_deque::Worker;
use crossbeam_utils::atomic::AtomicCell;

const ROUNDS: u64 = 200_000;

fn main() {
    let (cell, queue) = (AtomicCell::new([0; 2]), Worker::new_lifo());
    let (stealer, done) = (queue.stealer(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                let [first, last] = cell.load();
                assert_eq!(first, last);
                let _ = stealer.steal();
            }
        });
        for round in 0..ROUNDS {
            queue.push(round);
            cell.store([round; 2]);
            queue.pop();
        }
        done.store(true, Relaxed);
    });
}
