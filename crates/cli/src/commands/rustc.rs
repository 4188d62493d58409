//! `racewarden rustc`.

use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use racewarden_toolchain::rust;

use crate::exit;
use crate::session::Session;

pub const HELP: &str = "\
RACEWARDEN_RUSTC chooses the compiler (default: rustc). For a Cargo project, use `cargo racewarden`.

Examples:
  racewarden rustc --edition 2024 app.rs -o app
  racewarden rustc +nightly -O --test lib.rs";

/// Becomes the compiler, unless that links a shared library.
pub fn execute(args: Vec<OsString>) -> Result<ExitCode> {
    let status = rust::job(args)?.run("the Rust compiler")?;
    Ok(exit::as_shell_reports(status).into())
}

/// Builds one source file for `racewarden run`, without optimisation.
pub fn build_file(session: &mut Session, source: &Path) -> Result<PathBuf> {
    let name = source.display();
    File::open(source).with_context(|| format!("cannot read {name}"))?;
    let stem = source.file_stem().unwrap_or_default();
    let program = session.scratch_folder()?.join(stem);
    // rustc would refuse the name of a file such as `race.v2.rs`.
    let crate_name = stem
        .to_string_lossy()
        .replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
    // The 2021 edition takes most code written for 2024, which refuses references to a `static mut`.
    let flags = ["--edition=2021", "-g", "--crate-name", &crate_name, "-o"];
    let mut args = flags.map(OsString::from).to_vec();
    args.extend([program.clone().into(), source.into()]);
    session
        .build(&mut rust::command(args)?)
        .with_context(|| format!("cannot build {name}"))?;
    Ok(program)
}
