//! Turns addresses into functions, source lines and variables.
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
mod catalogue;
mod entries;
mod dwarf;
mod sources;
mod symbols;
mod call_frames;
mod symbolizer;
mod unwind;
mod variables;

pub use bytes::Bytes;
#[doc(hidden)]
pub use call_frames::RunningProcess;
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
#[doc(hidden)]
pub use unwind::Position;
#[doc(hidden)]
pub use variables::{Namer, Target};
