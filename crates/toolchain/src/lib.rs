//! Compiler wrappers, and the runtime that they link.
