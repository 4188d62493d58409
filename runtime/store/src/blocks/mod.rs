//! What is known of each heap block. Any address leads to its block at once, and the bookkeeping
//! lies where a use after free cannot damage it.

mod classes;
mod span;

pub use classes::ALIGN;
pub(crate) use classes::{Class, capacity};
pub use span::{Block, HeapEvent, Span};
