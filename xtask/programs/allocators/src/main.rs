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

fn main() {
    for _ in 0..4 {
        thread::scope(|scope| {
            for _ in 0..3 {
                let (sender, receiver) = mpsc::channel::<Vec<u8>>();
                scope.spawn(move || {
                    for index in 0..BLOCKS {
                        let size = (index % 61 + 1) << (index % 13);
                        sender.send(vec![index as u8 | 1; size]).unwrap();
                    }
                });
                scope.spawn(move || {
                    let mut count = 0;
                    for mut block in receiver {
                        block.push(block[0]);
                        assert_eq!(block.last(), block.first());
                        count += 1;
                    }
                    assert_eq!(count, BLOCKS);
                });
            }
        });
    }
}
