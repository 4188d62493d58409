//! The differential test: Racewarden against a naive detector, on seeded random programs.
//!
//! An interpreter that is linked with the shipped runtime runs each program on real threads, in a
//! fixed interleaving. A live run, a recorded run and the analysis of that recording must each
//! report the steps that the naive detector reports.
//!
//! This crate knows Racewarden only by its commands, its exported symbols and its results file. It
//! shares no code with the engine, so a wrong rule there cannot hide.

mod program;
mod naive;
mod machine;
mod generate;
mod verdict;
mod harness;
mod shrink;
mod campaign;

pub use campaign::{Campaign, Tally};
