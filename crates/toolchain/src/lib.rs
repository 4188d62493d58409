//! Compiler wrappers, and the runtime that they link into programs.

pub mod cache;
pub mod runtime;
mod libtsan;
mod vectorizer;
pub mod cc;
pub mod rust;
pub mod cargo;
