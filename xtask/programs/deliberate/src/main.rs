//! Safe code that runs into the races which crossbeam makes on purpose.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;

use crossbeam_deque::Worker;
use crossbeam_utils::atomic::AtomicCell;

/// The race needs a thief that loses its prize to the owner, which takes both to be running.
const LOST_THEFTS: u32 = 200;

fn main() {
    let (cell, queue) = (AtomicCell::new([0; 2]), Worker::new_lifo());
    let (stealer, lost) = (queue.stealer(), AtomicU32::new(0));
    thread::scope(|scope| {
        scope.spawn(|| {
            while lost.load(Relaxed) < LOST_THEFTS {
                let [first, last] = cell.load();
                assert_eq!(first, last);
                lost.fetch_add(stealer.steal().is_retry().into(), Relaxed);
            }
        });
        for round in (0u64..).take_while(|_| lost.load(Relaxed) < LOST_THEFTS) {
            queue.push(round);
            cell.store([round; 2]);
            queue.pop();
        }
    });
}
