//! Merged results in the formats that other tools read, one a module.
//!
//! Names from the checked program reach a format through `text::Words`, which spells out control
//! characters, and then through the format's own escaping. None of this is linked into checked
//! programs.

#![forbid(unsafe_code)]

// A module imports only those listed before it.

// What the formats share.
mod graph;
mod location;
mod markup;
mod report;
mod rules;

// The formats.
pub mod dot;
pub mod github;
pub mod html;
pub mod junit;
pub mod sarif;

pub use report::Report;
