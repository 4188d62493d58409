//! The rules of race detection, with no I/O.
//!
//! Two accesses race if they touch the same byte, at least one writes, at least one is not atomic,
//! and neither happens before the other (C++20 [intro.races]). Happens-before is tracked with
//! vector clocks, and an access is remembered by its thread and epoch alone, as in Flanagan and
//! Freund, "FastTrack" (PLDI 2009).
//!
//! The engine is exact for the one execution that it is shown. What another schedule might have
//! done is the business of [`lock_order`] and [`lockset`]; [`wait_for`] finds a deadlock that is real.

#![forbid(unsafe_code)]

mod atomic;
mod barrier;
mod cell;
mod channel;
mod clock;
mod holds;
mod ids;
mod lock;
pub mod lock_order;
pub mod lockset;
mod order;
mod past;
#[cfg(any(test, feature = "reference"))]
pub mod reference;
mod released;
pub mod schedule;
mod thread;
pub mod wait_for;
pub mod weak;

pub use atomic::Atomic;
pub use barrier::Barrier;
pub use cell::{AccessKind, Bytes, Cell, WORD_BYTES};
pub use channel::{Channel, Impossible};
pub use clock::{Epoch, Stamp, ThreadId, VectorClock};
pub use holds::{Hold, Holds, LockId};
pub use ids::IdPool;
pub use lock::{Lock, LockMode};
pub use order::{LoadOrder, Order, StoreOrder};
pub use past::Past;
pub use released::Released;
pub use thread::ThreadClocks;
