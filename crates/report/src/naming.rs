//! Resolves a raw finding with names from another source than the program's files, such as a trace.

#[doc(hidden)]
pub use crate::resolve::Subject;
pub use crate::resolve::frames::{calls, complete, of_call};
pub use crate::resolve::{Names, resolve};
