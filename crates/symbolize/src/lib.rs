//! Turns addresses into functions, source lines and globals.

mod module;

pub use module::Module;
