//! The entry points of Racewarden's executables.

mod alias;
mod exit;
mod memory;
mod console;
mod judging;
mod settings;
mod session;
mod launches;
mod traces;
mod commands;
mod cargo;

use std::process::ExitCode;

use anyhow::Result;
use racewarden_toolchain::cc::Language;

#[doc(hidden)]
pub use memory::Allocator;

/// Runs `racewarden`.
pub fn main() -> ExitCode {
    enter(|| commands::dispatch(std::env::args_os().collect()))
}

/// Runs `racewarden-cc` or `racewarden-c++`.
pub fn wrapper_main(language: Language) -> ExitCode {
    enter(|| commands::cc::execute(language, std::env::args_os().skip(1).collect()))
}

/// Runs `cargo-racewarden`.
pub fn cargo_main() -> ExitCode {
    enter(|| cargo::dispatch(std::env::args_os().collect()))
}

fn enter(command: impl FnOnce() -> Result<ExitCode>) -> ExitCode {
    alias::complete_installation();
    command().unwrap_or_else(|error| {
        console::error(&error);
        exit::UNUSABLE.into()
    })
}
