//! Recognises Rust's locks, which are plain atomics and a futex, and tells the detector of them.

pub(crate) mod frames;
mod owner;
mod calls;

pub use calls::RustLocks;
pub(crate) use owner::Owner;
