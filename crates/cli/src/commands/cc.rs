//! `racewarden cc` and `racewarden c++`.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use racewarden_toolchain::cc::{self, Language};

use crate::{console, exit};

pub const C_HELP: &str = "\
RACEWARDEN_CC chooses the compiler (default: cc). racewarden-cc is this command as one word.

Examples:
  racewarden cc -O1 -g -pthread app.c -o app
  RACEWARDEN_CC=clang make CC=racewarden-cc";

pub const CXX_HELP: &str = "\
RACEWARDEN_CXX chooses the compiler (default: c++). racewarden-c++ and racewarden-cxx are this
command as one word.

Examples:
  racewarden c++ -O1 -g -pthread app.cpp -o app
  CC=racewarden-cc CXX=racewarden-c++ cmake -B build";

#[derive(clap::Args)]
pub struct Args {
    /// The compiler's arguments
    pub args: Vec<OsString>,
}

/// Becomes the compiler, unless that links a shared library.
pub fn execute(language: Language, args: Vec<OsString>) -> Result<ExitCode> {
    let status = cc::job(language, args, &mut console::warning)?.run("the compiler")?;
    Ok(exit::as_shell_reports(status).into())
}
