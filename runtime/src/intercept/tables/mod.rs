//! The memory that the C library's functions read and write, a family to a file.
//!
//! Every function here is in `libc.so` itself since glibc 2.34, or has a reserved name that no
//! program probes for. A stand-in for any other would tell a `configure` script that the function
//! exists, and let the linker drop the library that has it.

mod accounts;
mod addresses;
mod cookies;
mod directories;
mod files;
#[macro_use]
mod formats;
mod multibyte;
mod numbers;
mod patterns;
mod printf;
mod resolver;
mod scanf;
mod sorting;
mod stdio;
mod system;
mod text;
mod time;
mod wide;
