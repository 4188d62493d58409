//! Threads come and go, and free each other's blocks of many sizes.

use std::sync::mpsc;
use std::thread;

#[cfg(feature = "mimalloc")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[cfg(feature = "jemalloc")]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

const BLOCKS: usize = 2000;

fn produce(sender: mpsc::Sender<Vec<u8>>) {
    for index in 0..BLOCKS {
        let size = (index % 61 + 1) << (index % 13);
        sender.send(vec![index as u8 | 1; size]).unwrap();
    }
}

fn consume(receiver: mpsc::Receiver<Vec<u8>>) {
    let mut count = 0;
    for mut block in receiver {
        block.push(block[0]);
        assert_eq!(block.last(), block.first());
        count += 1;
    }
    assert_eq!(count, BLOCKS);
}

fn main() {
    for _ in 0..4 {
        let pair = |_| {
            let (sender, receiver) = mpsc::channel();
            [
                thread::spawn(|| produce(sender)),
                thread::spawn(|| consume(receiver)),
            ]
        };
        // A scope would not wait for the allocator's thread destructors, which then race with exit.
        for thread in (0..3).flat_map(pair).collect::<Vec<_>>() {
            thread.join().unwrap();
        }
    }
}
