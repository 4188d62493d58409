//! Findings, results files and output formats.

pub mod raw;
