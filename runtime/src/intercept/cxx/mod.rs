//! libstdc++ and libc++, of which much is compiled into the library and so is not instrumented.
//!
//! A string or a stream has hundreds of functions there, and a program calls a few. So they are not
//! exported or listed: each one that a module imports is judged by its name.

mod accesses;
mod binding;
mod mangled;
mod ownership;
mod rules;

pub(crate) use binding::{catch_up, module_started, start};
