//! Names memory from the types and variables in DWARF: members, elements and locals.

mod types;
mod path;
mod scope;
mod statement;
mod allocation;
mod global;
mod namer;

pub use namer::Namer;
pub use path::Target;
