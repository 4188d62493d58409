//! Building the parts of a raw finding.

use racewarden_report::raw::*;

const BLOCK: u64 = 0x1000;
const DESCRIPTOR: u64 = 0x2000;
const STACK: u64 = 0x3000;
const ANNOTATED: u64 = 1 << 60;

/// Each thread was started by the one before it, except that every hundredth has no known creator.
struct Process;

fn by(thread: ThreadNumber) -> RawEvent {
    RawEvent {
        thread: Some(thread),
        stack: vec![thread],
    }
}

impl ProcessState for Process {
    fn thread(&self, number: ThreadNumber) -> Option<RawThread> {
        Some(RawThread {
            number,
            name: None,
            started: (!number.is_multiple_of(100)).then(|| by(number - 1)),
        })
    }

    fn address_of(&self, key: u64) -> u64 {
        key & !ANNOTATED
    }

    fn heap_block(&self, address: u64) -> Option<HeapBlock> {
        (address == BLOCK).then(|| HeapBlock {
            address,
            size: 8,
            allocated: by(100),
            freed: Some(by(200)),
        })
    }

    fn descriptor(&self, address: u64) -> Option<(i32, Option<RawEvent>)> {
        (address == DESCRIPTOR).then(|| (3, Some(by(300))))
    }

    fn stack_owner(&self, address: u64) -> Option<ThreadNumber> {
        (address == STACK).then_some(400)
    }
}

/// What `build` returns, and the threads that it made the finding list.
fn built<T>(build: impl FnOnce(&mut ReportBuilder<Process>) -> T) -> (T, Vec<ThreadNumber>) {
    let mut builder = ReportBuilder::new(Process);
    let part = build(&mut builder);
    let threads = builder.into_threads();
    (part, threads.iter().map(|it| it.number).collect())
}

#[test]
fn a_thread_is_listed_with_its_nearest_ancestors() {
    assert_eq!(built(|it| it.thread(2)).1, [0, 1, 2]);
    assert_eq!(built(|it| it.thread(50)).1, Vec::from_iter(35..=50));
}

#[test]
fn a_place_lists_the_thread_that_its_memory_came_from() {
    let block = Process.heap_block(BLOCK).unwrap();
    assert_eq!(built(|it| it.block(block.clone())).1, [100, 200]);
    let heap = Region::Heap(HeapBlock {
        freed: None,
        ..block
    });
    let descriptor = Region::Descriptor {
        number: 3,
        opened: Some(by(300)),
    };
    for (address, region, threads) in [
        (BLOCK, heap, vec![100]),
        (DESCRIPTOR, descriptor, vec![300]),
        (STACK, Region::Stack(400), vec![400]),
        (8, Region::Other, vec![]),
    ] {
        let expected = (Place { address, region }, threads);
        assert_eq!(built(|it| it.place(address)), expected);
        assert_eq!(built(|it| it.place(address | ANNOTATED)), expected);
    }
}

#[test]
fn a_recursive_lock_is_listed_once_even_with_another_lock_in_between() {
    let held = vec![(8, false), (16, true), (8, false), (8, false)];
    let (access, threads) = built(|it| it.access(by(1), Action::Write, 64, 4, Some(held)));
    let locks = access.locks.unwrap().into_iter();
    let locks: Vec<_> = locks.map(|it| (it.place.address, it.shared)).collect();
    assert_eq!((locks, threads), (vec![(8, false), (16, true)], vec![0, 1]));
}
