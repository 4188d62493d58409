//! The runtime's lowest layer: the processor, system calls, locks, the loader, a private allocator
//! and the values of the options. It knows nothing of the program's threads or of races.
//!
//! Nothing here changes `errno`. Each module imports only those listed before it.

#![doc(hidden)]
#![allow(
    missing_docs,
    clippy::missing_safety_doc,
    reason = "only the runtime uses this crate"
)]

/// Ending the process, `errno` and standard error.
pub mod os;

/// Ending a process that cannot be checked.
pub mod fatal;

/// The state of the shared runtime.
pub mod host;

/// Finding the functions that interceptors stand in for.
pub mod real;

/// Assembly, thread-local words and vector routines.
pub mod arch;

/// A flag for modes that most runs do not use.
pub mod flag;

/// Work that is put off until the thread leaves the runtime.
pub mod pending;
/// Warnings that are raised where they cannot be printed.
pub mod warning;

/// The values of the options.
pub mod options;

/// Signal sets and masks.
pub mod signals;

/// What /proc says of threads.
pub mod kernel;

/// Whether a thread can run.
pub mod activity;
/// Anonymous mappings.
pub mod pages;

/// The order in which locks nest.
pub mod rank;

/// A sleeping lock.
pub mod lock;

/// Records under a spin lock.
pub mod spin;
/// Thunks that carry data.
pub mod closure;

/// The allocator of the runtime's own data.
pub mod alloc;

/// A direct-mapped cache.
pub mod cache;

/// Pools of reusable records.
pub mod free_list;

/// Keeps forks out of walks of the loader's list.
pub mod walks;

/// The loaded modules.
pub mod modules;

/// A module's symbols and relocations.
pub mod dynamic;

/// A module's machine code.
pub mod code;

/// Points the users of a library's functions elsewhere.
pub mod redirect;
/// Points a library's direct calls at thunks.
mod direct_calls;

/// What a module's dynamic section says.
pub mod imports;

/// The modules that have been unloaded.
pub mod unloaded;
