//! A finding as the runtime sees it: addresses, before they are given names.

mod builder;
mod clues;
mod live;
mod parts;
mod problem;
mod schedule;

#[doc(hidden)]
pub use builder::{ProcessState, ReportBuilder};
#[doc(hidden)]
pub use clues::{Clues, RawGuard, RawLink, RawPath, RawStep};
#[doc(hidden)]
pub use live::{CtestChild, Harness, Live, RawProcess};
pub use parts::{
    Action, HeapBlock, Place, RawAccess, RawEvent, RawLock, RawStack, RawThread, Region,
    ThreadNumber,
};
pub use problem::{Misuse, Problem, RawEdge, RawFinding, RawHold, RawWait, RawWaiter};
pub use schedule::{Oddity, RawSchedule, RawStore};
