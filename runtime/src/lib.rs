//! The library that is linked into checked programs.
