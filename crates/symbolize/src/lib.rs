//! Turns addresses into functions, source lines and globals.
//!
//! This crate runs inside checked programs as well as in the commands. It therefore starts no
//! thread or process, touches no file before the first question, and answers a missing or damaged
//! file with less detail rather than with an error.

mod bytes;
mod module;
mod elf;
mod debug_file;
mod declaration;
mod demangle;
mod frame;
mod index;
mod source_path;
mod dwarf;
mod sources;
mod symbols;
mod symbolizer;

pub use bytes::Bytes;
pub use demangle::demangle;
pub use elf::has_rust_code;
pub use frame::Frame;
#[doc(hidden)]
pub use index::SECTION as INDEX_SECTION;
pub use module::Module;
#[doc(hidden)]
pub use sources::{Sources, sources};
#[doc(hidden)]
pub use symbolizer::make_index;
pub use symbolizer::{Code, Global, Symbolizer};
