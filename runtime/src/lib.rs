//! The library that is linked into checked programs: its exported symbols, start-up, fork and exit.
//!
//! This is the top one of the runtime's five layers, and holds no rule and no table. Each function
//! turns what the program does into calls of `racewarden_services` and `racewarden_detect`.
//!
//! The toolchain's build script makes one object of the layers, in which only the hooks and the
//! interceptors are global. It also points every call that the runtime or its `std` makes of an
//! intercepted function at the real one, so `libc::memcpy` here is never checked.
//!
//! Each module imports only those listed before it.

/// What happens around a fork.
mod fork;
/// The library functions that the runtime stands in for.
#[macro_use]
mod intercept;
/// The hooks that compilers call.
mod abi;
/// Wrappers for the functions of prebuilt libraries.
mod libraries;
/// ThreadSanitizer's public interface.
mod sanitizer_api;
/// Parses the options.
mod options;
/// Finds the run of a process whose environment does not name one.
mod ancestors;
/// The start and the end of the process and of its threads.
mod process;
/// The start of the shared runtime.
mod hosted;
