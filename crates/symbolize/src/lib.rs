//! Turns addresses into functions, source lines and globals.
//!
//! This crate runs inside checked programs as well as in the commands. It therefore starts no
//! thread or process, touches no file before the first question, and answers a missing or damaged
//! file with less detail rather than with an error.

mod bytes;
mod debug_file;
mod declaration;
mod demangle;
mod dwarf;
mod elf;
mod module;
mod source_path;
mod symbolizer;
mod symbols;

pub use bytes::Bytes;
pub use demangle::demangle;
pub use elf::has_rust_code;
pub use module::Module;
pub use symbolizer::{Code, Frame, Global, Symbolizer};
