//! Compiler wrappers, and the runtime that they link into programs.

pub mod cache;
pub mod cargo;
pub mod cc;
pub mod runtime;
pub mod rust;
