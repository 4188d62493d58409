//! Findings about threads that hold more locks than an access lists.

#[allow(dead_code, reason = "each test file uses a part of it")]
mod support;

use racewarden_report::{Kind, Memory, Stack};
use support::analyse;

/// STD in which thread `a` takes the locks `m0` to `m69`.
fn seventy_locks() -> String {
    (0..70).map(|lock| format!("a|acq(m{lock})|1\n")).collect()
}

fn lock_names(stack: &Stack) -> Vec<&str> {
    let locks = stack.locks.iter().flatten();
    let names = locks.map(|lock| match &lock.place.memory {
        Memory::Global { name, .. } => name.as_str(),
        other => panic!("a lock in {other:?}"),
    });
    names.collect()
}

#[test]
fn the_later_access_lists_the_newest_locks_and_the_earlier_leaves_them_unknown() {
    let newest: Vec<_> = (6..70).map(|lock| format!("m{lock}")).collect();
    let race = &analyse(seventy_locks() + "b|w(x)|2\na|w(x)|3\n").findings[0];
    assert_eq!(lock_names(&race.stacks[0]), newest);
    let race = &analyse(seventy_locks() + "a|w(x)|2\nb|w(x)|3\n").findings[0];
    assert_eq!(race.stacks[1].locks, None);
}

#[test]
fn a_deadlock_lists_the_lock_in_its_cycle_however_old() {
    let results = analyse(seventy_locks() + "b|acq(n)|2\na|req(n)|3\nb|req(m0)|4\n");
    let deadlock = results.findings.iter().find(|it| it.kind == Kind::Deadlock);
    let waiter = deadlock.unwrap().events().find(|it| it.thread == "a");
    assert_eq!(lock_names(waiter.unwrap())[0], "m0");
}
