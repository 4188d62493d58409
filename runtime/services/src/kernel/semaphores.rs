//! System V semaphores (POSIX, XBD "Memory Synchronization"). Each of a set orders by itself.
//!
//! Taking from a semaphore comes after what added to it. Finding its value, as a wait for zero does,
//! comes after every change.

use std::ffi::c_int;

use libc::sembuf;
use racewarden_detect::sync;
use racewarden_detect::thread::Thread;

use super::keys::key_of;

#[derive(Clone, Copy, Hash)]
enum Change {
    Raised(c_int),
    Lowered(c_int),
    /// All the set's values were replaced, or it was removed.
    All,
    /// Any of those.
    Any,
}

fn release(thread: &mut Thread, set: c_int, change: Change) {
    for change in [change, Change::Any] {
        sync::release(thread, key_of((set, change)));
    }
}

fn acquire(thread: &mut Thread, set: c_int, changes: &[Change]) {
    for change in changes {
        sync::acquire(thread, key_of((set, change)));
    }
}

/// Comes before `semop`.
pub fn operates(thread: &mut Thread, set: c_int, operations: &[sembuf]) {
    for operation in operations {
        match operation.sem_op {
            1.. => release(thread, set, Change::Raised(operation.sem_num.into())),
            0 => {}
            _ => release(thread, set, Change::Lowered(operation.sem_num.into())),
        }
    }
}

/// Follows a `semop` that has succeeded.
pub fn operated(thread: &mut Thread, set: c_int, operations: &[sembuf]) {
    for operation in operations {
        let number = operation.sem_num.into();
        match operation.sem_op {
            1.. => {}
            0 => has_read(thread, set, Some(number)),
            _ => acquire(thread, set, &[Change::Raised(number), Change::All]),
        }
    }
}

/// Comes before the semaphore `number` is given a value, or else all of the set.
pub fn sets(thread: &mut Thread, set: c_int, number: Option<c_int>) {
    release(thread, set, number.map_or(Change::All, Change::Raised));
}

/// The thread has found the value of the semaphore `number`, or else of all of the set.
pub fn has_read(thread: &mut Thread, set: c_int, number: Option<c_int>) {
    match number {
        Some(number) => {
            let changes = [Change::Raised(number), Change::Lowered(number), Change::All];
            acquire(thread, set, &changes);
        }
        None => acquire(thread, set, &[Change::Any]),
    }
}

/// The thread has found that the set was removed.
pub fn found_removed(thread: &mut Thread, set: c_int) {
    acquire(thread, set, &[Change::All]);
}
