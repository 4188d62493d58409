use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

#[test]
fn the_test_is_a_grandparent() {
    let shift = || {
        let mut count = 0;
        let shared = AtomicPtr::new(&raw mut count);
        // SAFETY: the count outlives both threads. Whether they take turns is being checked.
        let add = || unsafe { *shared.load(Relaxed) += 1 };
        till::in_turn(add, add);
        count
    };
    assert_eq!(std::thread::spawn(shift).join().unwrap(), 2);
}
