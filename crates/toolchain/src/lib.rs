//! Compiler wrappers, and the runtime that they link into programs.

pub mod cache;
mod advice;
pub mod runtime;
#[doc(hidden)]
pub mod shared_runtime;
mod library;
#[doc(hidden)]
pub mod job;
mod libtsan;
mod vectorizer;
pub mod cc;
pub mod rust;
pub mod cargo;
