//! The library that is linked into checked programs.
//!
//! `abi` has the hooks that compilers call, and `intercept` the library functions that we stand in
//! for. Both turn what the program does into calls on its `thread`, which applies the engine's
//! rules to the `shadow` and to the objects found through it, and keeps a `history`. `locks` knows
//! who holds what, `watch` who is blocked, and `signals` when a handler may run. Findings go to
//! `report`.
//!
//! The toolchain's build script makes one object of this crate in which only the hooks and the
//! interceptors are global. It also points every call that this crate or its `std` makes of an
//! intercepted function at the real one, so `libc::memcpy` here is never checked.

#![allow(deprecated)]

mod abi;
mod arch;
mod barrier;
mod callers;
mod descriptors;
mod explore;
mod heap;
mod history;
#[macro_use]
mod intercept;
mod interface;
mod locks;
mod options;
mod process;
mod record;
mod report;
mod shadow;
mod signals;
mod stacks;
mod sys;
mod thread;
mod watch;
