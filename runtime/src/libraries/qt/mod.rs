//! Qt 5 and Qt 6. Qt guards its queues with locks that many threads pass through, and promises no order by
//! them. So these tables order each event, task and result by itself.
//!
//! Qt calls its own functions directly, and most of these tables wrap those calls too: an emitted signal
//! becomes a posted event only inside the library.
//!
//! No signal may be wrapped, since `connect` tells signals by their addresses.

mod locks;
mod threads;
mod events;
mod futures;
mod shared_data;

pub(super) use events::QT_EVENTS;
pub(super) use futures::{QT_CONCURRENT, QT_FUTURE_STATES, QT_FUTURES};
pub(super) use locks::{QT_LOCKS, QT_WAITS};
pub(super) use shared_data::{QT_STRINGS, QT5_CONTAINERS, QT5_VALUES, QT6_VALUES};
pub(super) use threads::QT_THREADS;

const CORE: [&str; 4] = ["libQt5Core.", "libQt6Core.", "libQt5Core-", "libQt6Core-"];

// Every module takes locks and counts the owners of shared data inline.
library! { QT_MODULES, sonames: ["libQt5", "libQt6"], own_calls: Unchecked; call, real; }

/// # Safety
///
/// An aligned word lies at `address`, and no thread is writing it.
unsafe fn word(address: usize) -> usize {
    // SAFETY: the caller's promise.
    unsafe { *(address as *const usize) }
}
