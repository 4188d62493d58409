//! Parses what users give to Racewarden: options, schedule tokens and text files.
//!
//! The commands and the runtime both use this crate, so they read each of these in the same way. It
//! runs inside checked programs, so it starts no thread or process and no input may make it panic.

#![forbid(unsafe_code)]

// A module imports only those listed before it.

// Quoting untrusted text in a message.
pub mod escape;

// Decoding text files.
pub mod text_file;

// The option parser.
pub mod settings;

// The schedule token.
pub mod schedule;
