//! oneTBB. Its algorithms, containers and most of its locks are templates, whose atomics are seen. These
//! tables are for the rest.

mod tasks;
mod locks;
mod allocators;

pub(super) use allocators::{TBB_ALLOCATORS, TBB_MALLOC};
pub(super) use locks::TBB_LOCKS;
pub(super) use tasks::TBB_TASKS;

/// The interface before oneTBB had the soname `libtbb.so.2`, and has none of these symbols.
const SONAMES: [&str; 3] = ["libtbb.", "libtbb_debug.", "libtbb-"];
